//! Panics stop one command, one connection or one replica, and never a process that tenants share.

use anyhow::{Context, Result, ensure};
use redis::Value;
use roost_chaos::cluster::{Member, PASSWORD, Role};
use roost_chaos::{client, eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, TENANT, run};

#[test]
fn a_panic_in_a_command_fails_only_that_command_and_leaves_none_of_its_writes() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    cluster.plant(&Member::of_role(Role::Node), "panic-in-read")?;
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "SET kept 1")?;

    let is_panic = |error: redis::RedisError| error.to_string().contains("nothing was changed");
    for line in [
        "GET panic",
        "MSET lost 1 panic 2",
        "DEL kept panic",
        "BLPOP panic 0",
        "EVAL redis.call('set','lost',1);redis.call('get','panic') 0",
        "EVAL pcall(redis.call,'mset','lost',1,'panic',2);return(1) 0",
    ] {
        assert!(run::<Value>(&mut client, line).is_err_and(is_panic), "{line}");
    }
    for line in ["MULTI", "SET lost 1", "FLUSHDB", "SET lost 2", "GET panic"] {
        run::<()>(&mut client, line)?;
    }
    assert!(run::<Value>(&mut client, "EXEC").is_err_and(is_panic));

    let mut pipeline = redis::pipe();
    pipeline.ignore_errors().incr("kept", 1).incr("panic", 1).incr("kept", 1);
    let replies: Vec<Value> = pipeline.query(&mut client)?;
    assert!(matches!(replies[..], [Value::Int(2), Value::ServerError(_), Value::Int(3)]));
    assert_eq!(run::<i64>(&mut client, "EVAL return(redis.call('dbsize')) 0")?, 1);
    assert_eq!(run::<Vec<String>>(&mut client, "KEYS *")?, ["kept"]);

    cluster.settle()?;
    cluster.expect_equal_replicas(TENANT)?;
    let logs = Member::of_role(Role::Node).into_iter().map(|node| cluster.log_of(node));
    assert!(logs.collect::<Result<String>>()?.contains("failpoint panic-in-read"));
    Ok(())
}

#[test]
fn a_panic_in_background_work_stops_only_that_replica_and_a_peer_takes_over() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    cluster.create_tenant("other", None)?;
    let leader = cluster.named(&cluster.admin(0).tenant(TENANT)?.partitions[0].replicas[0])?;
    cluster.plant(&[leader], "panic-in-background")?;
    let mut client = cluster.connect(0)?;
    // Until it leads again, a peer expires the key.
    eventually("it has met the key", || {
        run::<()>(&mut client, "SET panic 1 PX 1")?;
        ensure!(cluster.log_of(leader)?.contains("a replica has stopped"));
        Ok(())
    })?;
    assert_eq!(run::<i64>(&mut client, "INCR count")?, 1);
    wait_until("a peer leads", || Ok(cluster.leader(TENANT)? != leader))?;

    // The other tenant's majority now needs the replica on that node.
    cluster.kill(leader.next(1))?;
    let mut other = client::connect(cluster.proxy(0), "other", PASSWORD)?;
    assert_eq!(run::<i64>(&mut other, "INCR count")?, 1);
    cluster.expect_running(leader)
}

#[test]
fn replicas_that_cannot_apply_an_entry_keep_it_and_their_nodes_go_on() -> Result<()> {
    for failpoints in ["panic-in-apply", "panic-in-apply,checkpoint-at-once"] {
        let cluster = Fixture::start(&[IMPATIENT])?;
        cluster.create_tenant("other", None)?;
        let nodes = Member::of_role(Role::Node);
        cluster.plant(&nodes, failpoints)?;
        cluster.settle()?;
        let mut client = cluster.connect(0)?;
        eventually("the first write", || Ok(run::<()>(&mut client, "SET before 1")?))?;
        // It is committed, whether or not its reply gets out.
        let _ = run::<()>(&mut client, "SET panic 2");
        let leader = eventually("a replica has stopped", || {
            let has_stopped = |node: &&Member| {
                cluster.log_of(**node).is_ok_and(|log| log.contains("a replica has stopped"))
            };
            nodes.iter().find(has_stopped).copied().context("none has")
        })?;
        assert!(cluster.log_of(leader)?.contains("failpoint panic-in-apply"));

        // A restart meets the entry again.
        cluster.kill(leader)?;
        cluster.restart(leader)?;
        let mut other = client::connect(cluster.proxy(0), "other", PASSWORD)?;
        eventually("the other tenant writes", || Ok(run::<()>(&mut other, "SET key 1")?))?;

        cluster.plant(&nodes, "none")?;
        let read = || Ok(run::<(i64, i64)>(&mut client, "MGET before panic")?);
        assert_eq!(eventually("it is mended", read)?, (1, 2));
        cluster.expect_equal_replicas(TENANT)?;
    }
    Ok(())
}

#[test]
fn a_panic_in_a_proxy_ends_only_that_connection() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let proxy = Member::new(Role::Proxy, 0);
    cluster.plant(&[proxy], "panic-in-proxy")?;
    let mut client = cluster.connect(0)?;
    let mut bystander = cluster.connect(0)?;

    let mut pipeline = redis::pipe();
    pipeline.incr("count", 1).cmd("ECHO").arg("panic");
    client.send_packed_command(&pipeline.get_packed_pipeline())?;
    assert_eq!(client.recv_response()?, Value::Int(1));
    let error = client.recv_response()?.extract_error().unwrap_err();
    assert!(error.to_string().contains("internal error"), "{error}");
    assert!(client.recv_response().is_err_and(|error| error.is_connection_dropped()));

    assert_eq!(run::<i64>(&mut bystander, "INCR count")?, 2);
    assert!(cluster.log_of(proxy)?.contains("failpoint panic-in-proxy"));
    Ok(())
}
