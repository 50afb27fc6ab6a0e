//! A tenant's quota at the proxy: who is held, who is refused, and what is charged.

use std::time::Instant;

use redis::{Connection, InfoDict};

use crate::support::{Raw, Server, command, run, until};

pub fn counter(connection: &mut Connection, name: &str) -> u64 {
    run::<InfoDict>(connection, "INFO roost").get(name).unwrap()
}

pub fn log_in(server: &Server, tenant: &str) -> Raw {
    let mut client = Raw::connect(server.address());
    client.check(&[(&format!("AUTH {tenant} secret"), "+OK")]);
    client
}

/// At a quota of 1, this takes over four minutes to pay.
pub fn run_into_debt(connection: &mut Connection) {
    command("SET huge").arg(vec![b'x'; 1 << 20]).exec(connection).unwrap();
}

#[test]
fn one_huge_command_runs_and_its_debt_refuses_the_next_without_running_them() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --quota 1 --max-wait 0s --partitions 2");
    run_into_debt(&mut shop);
    let charged = counter(&mut shop, "ru_charged");
    assert!(charged >= 512, "{charged}");

    let mut client = log_in(&server, "shop");
    client.send("INCR a\r\nMSET a 1 b 1\r\nMULTI\r\nINCR a\r\nEXEC\r\nPING\r\n");
    for reply in ["-", "-", "+OK", "+QUEUED", "-", "+PONG"] {
        let line = client.skip_past("\r\n");
        let refusal =
            "-THROTTLED tenant shop is over its quota of 1 RU/s; nothing was executed. Retry in ";
        assert!(line.starts_with(if reply == "-" { refusal } else { reply }), "{line}");
    }
    assert_eq!(counter(&mut shop, "throttled_commands"), 3);
    assert_eq!(counter(&mut shop, "ru_charged"), charged);
    Raw::connect(server.address()).check(&[("INCR a", ":1")]);
    until("the refusals are reported", || {
        let shown = server.admin("tenant show shop --json");
        shown.split_whitespace().collect::<String>().contains("\"count\":3").then_some(())
    });

    server.admin("tenant set shop --quota none");
    assert_eq!(run::<usize>(&mut shop, "EXISTS a b huge"), 1);
}

#[test]
fn held_commands_run_in_order_once_the_quota_is_raised() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --quota 1 --max-wait 10m");
    run_into_debt(&mut shop);
    let mut client = log_in(&server, "shop");
    client.send(&"INCR n\r\n".repeat(2000));
    until("they have arrived", || {
        run::<String>(&mut shop, "CLIENT LIST").contains("cmd=incr").then_some(())
    });
    assert!(client.is_silent());

    server.admin("tenant set shop --quota 5000");
    (1..=2000).for_each(|count| client.expect(&format!(":{count}\r\n")));
    assert_eq!(counter(&mut shop, "throttled_commands"), 0);
}

#[test]
fn a_pipeline_shares_one_wait_and_gets_no_more_than_the_quota_allows() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --quota 10 --max-wait 200ms");
    let mut client = log_in(&server, "shop");
    let started = Instant::now();
    client.send(&"INCR n\r\n".repeat(1000));
    let replies = (0..1000).map(|_| client.skip_past("\r\n"));
    let (ran, refused): (Vec<_>, Vec<_>) = replies.partition(|reply| reply.starts_with(':'));
    let allowed = 2.0 * 10.0 * started.elapsed().as_secs_f64() + 2.0;
    assert!(!ran.is_empty() && ran.len() as f64 <= allowed.min(500.0), "{} ran", ran.len());
    assert!(refused.iter().all(|reply| reply.starts_with("-THROTTLED")));
    assert_eq!(counter(&mut shop, "throttled_commands"), refused.len() as u64);

    server.admin("tenant set shop --quota none");
    assert_eq!(run::<usize>(&mut shop, "GET n"), ran.len());
}

#[test]
fn without_the_proxy_quota_the_partition_quota_refuses() {
    let server = Server::start(&["serve", "--proxy-without", "proxy-quota"]);
    let mut shop = server.create_tenant("shop", " --quota 1 --max-wait 20ms");
    run_into_debt(&mut shop);
    let error = command("INCR n").exec(&mut shop).unwrap_err().to_string();
    assert!(error.contains("over its quota on one partition; nothing was executed"), "{error}");
    assert_eq!(counter(&mut shop, "throttled_commands"), 1);

    server.admin("tenant set shop --quota none");
    assert_eq!(run::<usize>(&mut shop, "INCR n"), 1);
}

#[test]
fn a_transaction_does_not_run_unguarded_after_a_throttled_watch() {
    let server = Server::serve();
    run_into_debt(&mut server.create_tenant("shop", " --quota 1 --max-wait 0s"));
    let [mut careless, mut careful] = [(); 2].map(|()| log_in(&server, "shop"));
    for client in [&mut careless, &mut careful] {
        client.send("WATCH key\r\n");
        assert!(client.skip_past("\r\n").starts_with("-THROTTLED"));
    }
    server.admin("tenant set shop --quota none");
    careless.check(&[("MULTI", "+OK"), ("INCR key", "+QUEUED")]);
    careless.check(&[("EXEC", "-EXECABORT Transaction discarded because a WATCH had failed.")]);
    careful.check(&[("WATCH key", "+OK"), ("MULTI", "+OK"), ("INCR key", "+QUEUED")]);
    careful.check(&[("EXEC", "*1\r\n:1")]);
}

#[test]
fn a_woken_pop_is_not_held_for_the_debt_of_the_push() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --quota 100 --max-wait 1h");
    let mut worker = log_in(&server, "shop");
    worker.send("BLPOP jobs 0\r\n");
    until("it waits", || run::<String>(&mut shop, "CLIENT LIST").contains("flags=b").then_some(()));
    server.admin("tenant set shop --quota 1");
    command("RPUSH jobs first").arg(vec![b'x'; 1 << 20]).exec(&mut shop).unwrap();
    worker.expect("*2\r\n$4\r\njobs\r\n$5\r\nfirst\r\n");
}
