//! Clients that wait.

use nix::sys::signal::Signal;

use crate::support::{Raw, Server, real_redis, run, signal, until};

/// Returns once the proxy at `port` counts it as blocked, behind those before it.
fn block(port: u16, command: &str) -> Raw {
    let mut observer = redis::Client::open(("127.0.0.1", port)).unwrap().get_connection().unwrap();
    let mut client = Raw::connect(([127, 0, 0, 1], port).into());
    client.send(&format!("CLIENT ID\r\n{command}\r\n"));
    let query = format!("CLIENT LIST ID {}", client.skip_past("\r\n")[1..].trim_end());
    until("it is blocked", || {
        run::<String>(&mut observer, &query).contains(" flags=b ").then_some(())
    });
    // It has sent its place in the queue ahead of this.
    let _: usize = run(&mut observer, "DBSIZE");
    client
}

fn popped(value: &str) -> String {
    format!("*2\r\n$4\r\njobs\r\n${}\r\n{value}\r\n", value.len())
}

#[test]
fn waiters_are_served_in_order_over_any_proxy_and_through_a_failover() {
    let cluster = Server::start(&["playground", "--proxies", "2"]);
    let mut producer = cluster.connect("default");
    let mut waiters = [0, 1, 1, 0].map(|proxy| block(cluster.port + proxy, "BLPOP other jobs 0"));
    for (waiter, job) in waiters.iter_mut().zip(["first", "second"]) {
        let _: usize = run(&mut producer, &format!("RPUSH jobs {job}"));
        waiter.expect(&popped(job));
    }

    signal(cluster.leader("default").pid, Signal::SIGKILL);
    let _: usize = run(&mut producer, "RPUSH jobs job job spare");
    waiters[2..].iter_mut().for_each(|waiter| waiter.expect(&popped("job")));
    assert_eq!(run::<Vec<String>>(&mut producer, "LRANGE jobs 0 -1"), ["spare"]);
}

#[test]
fn a_waiter_is_served_though_the_queues_are_full() {
    let server = Server::serve();
    let mut producer = server.connect("default");
    let keys = ["a", "b", "c"].map(|key| format!("$1000000\r\n{}\r\n", key.repeat(1_000_000)));
    let large = format!("*5\r\n$5\r\nBLPOP\r\n{}$1\r\n0", keys.concat());
    let _hoarders = Vec::from_iter((0..24).map(|_| block(server.port, &large)));
    let mut waiter = block(server.port, "BLPOP jobs 0");
    let _: usize = run(&mut producer, "RPUSH jobs job");
    waiter.expect(&popped("job"));
}

#[test]
fn a_client_that_left_takes_nothing() {
    let server = Server::serve();
    let mut producer = server.connect("default");
    for _ in 0..20 {
        let (gone, mut staying) =
            (block(server.port, "BLPOP jobs 0"), block(server.port, "BLPOP jobs 0"));
        // Closing would not do: a process that another test is starting may hold the socket too.
        gone.0.shutdown(std::net::Shutdown::Both).unwrap();
        let _: usize = run(&mut producer, "RPUSH jobs job");
        staying.expect(&popped("job"));
    }
}

#[test]
fn a_wait_ends_by_timeout_or_by_unblock_and_holds_back_the_pipeline() {
    let server = Server::serve();
    let mut other = server.connect("default");
    Raw::connect(server.address())
        .check(&[("BZPOPMIN nothing 0.01", "*-1"), ("BLMOVE a b LEFT LEFT 0.01", "*-1")]);

    let mut client = block(server.port, "BLPOP jobs 0\r\nINCR after");
    assert!(!run::<bool>(&mut other, "EXISTS after"));
    let list: String = run(&mut other, "CLIENT LIST");
    let id = list
        .lines()
        .find(|line| line.contains("flags=b"))
        .unwrap()
        .split([' ', '='])
        .nth(1)
        .unwrap();
    assert!(run::<bool>(&mut other, &format!("CLIENT UNBLOCK {id} ERROR")));
    client.expect("-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n:1\r\n");
}

#[test]
fn every_kind_of_waiter_is_woken_by_its_write() {
    let server = Server::serve();
    let mut producer = server.connect("default");
    let _: () = run(&mut producer, "XGROUP CREATE s group $ MKSTREAM");
    let mut chain =
        [block(server.port, "BLMOVE a b LEFT LEFT 0"), block(server.port, "BRPOPLPUSH b c 0")];
    let mut sorted = block(server.port, "BZMPOP 0 1 z MAX");
    let reads = [
        "XREAD BLOCK 0 STREAMS s $",
        "XREAD BLOCK 0 STREAMS s $",
        "XREADGROUP GROUP group c BLOCK 0 STREAMS s >",
    ];
    let mut readers = reads.map(|command| block(server.port, command));

    // A value of another type wakes nobody.
    for line in ["SET z text", "DEL z", "ZADD z 1 m", "RPUSH a x", "XADD s 5-0 f v"] {
        let _: redis::Value = run(&mut producer, line);
    }
    chain.iter_mut().for_each(|link| link.expect("$1\r\nx\r\n"));
    sorted.expect("*2\r\n$1\r\nz\r\n*1\r\n*2\r\n$1\r\nm\r\n$1\r\n1\r\n");
    let entry = "*1\r\n*2\r\n$1\r\ns\r\n*1\r\n*2\r\n$3\r\n5-0\r\n*2\r\n$1\r\nf\r\n$1\r\nv\r\n";
    readers.iter_mut().for_each(|reader| reader.expect(entry));
}

/// The replies of a pipeline, whose commands are separated by "; ", and of the waiter that it meets.
fn race(port: u16, waiter: &str, pipeline: &str) -> [String; 2] {
    let mut pusher = Raw::connect(([127, 0, 0, 1], port).into());
    pusher.check(&[("FLUSHALL", "+OK"), ("XGROUP CREATE s g $ MKSTREAM", "+OK")]);
    let waiter = block(port, &format!("{waiter}\r\nECHO end"));
    pusher.send(&format!("{}\r\nECHO end\r\n", pipeline.replace("; ", "\r\n")));
    let replies = pusher.skip_past("end\r\n");
    // These serve a waiter that the pipeline has left with nothing.
    pusher.send("RPUSH l late\r\nZADD z 9 late\r\nXADD s 9-0 f late\r\n");
    pusher.skip_past("9-0\r\n");
    [replies, { waiter }.skip_past("end\r\n")]
}

#[test]
fn a_pusher_takes_its_own_element_from_a_waiter_only_where_redis_lets_it() {
    let (server, (_redis, redis)) = (Server::serve(), real_redis());
    let lists = [
        "BLPOP l 0",
        "BRPOP other l 0",
        "BLMOVE l m LEFT LEFT 0",
        "BRPOPLPUSH l m 0",
        "BLMPOP 0 1 l RIGHT COUNT 2",
    ];
    let of_lists = [
        "RPUSH l a; LPOP l",
        "RPUSH l a; LLEN l; DEL l",
        "RPUSH l a b c; LPOP l; RPOP l; LRANGE l 0 -1",
        "RPUSH l a; SET k v; BLPOP l 0.01",
        "RPUSH l a; FLUSHDB",
        "RPUSH l a; SWAPDB 0 1",
        "RPUSH l a; MULTI; LPOP l; EXEC",
        "RPUSH l a; EVAL \"return redis.call('lpop', 'l')\" 0",
        "RPUSH k a; RENAME k l; RPOP l",
        "MULTI; RPUSH l a; EXEC; LPOP l",
        "MULTI; RPUSH l a; LPOP l; EXEC",
        "EVAL \"redis.call('rpush', 'l', 'a') return redis.call('lpop', 'l')\" 0",
    ];
    let sorted_sets = ["BZPOPMIN z 0", "BZPOPMAX z 0", "BZMPOP 0 1 z MIN"];
    let of_sorted_sets = [
        "ZADD z 1 a; ZPOPMIN z",
        "ZADD z 2 a; ZADD z 1 b; ZADD z 3 c; ZRANGE z 0 -1",
        "MULTI; ZADD z 1 a; ZREM z a; EXEC",
    ];
    let streams = ["XREAD BLOCK 0 STREAMS s $", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"];
    let of_streams = [
        "XADD s 1-0 f v; XREADGROUP GROUP g other STREAMS s >",
        "XADD s 1-0 f v; XDEL s 1-0",
        "XADD s 1-0 f v; XADD s MAXLEN 1 2-0 f v",
    ];
    for (waiters, pipelines) in
        [(&lists[..], &of_lists[..]), (&sorted_sets, &of_sorted_sets), (&streams, &of_streams)]
    {
        for (waiter, pipeline) in waiters.iter().flat_map(|w| pipelines.iter().map(move |p| (w, p)))
        {
            let [ours, theirs] =
                [server.port, redis.port()].map(|port| race(port, waiter, pipeline));
            assert_eq!(ours, theirs, "{waiter} against {pipeline}");
        }
    }
}

#[test]
fn a_pipeline_of_pushes_gives_a_waiter_the_first() {
    let server = Server::serve();
    for pipeline in ["RPUSH l a; RPUSH l b", "LPUSH l a; LPUSH l b"] {
        for waiter in ["BLPOP l 0", "BRPOP l 0"] {
            let [_, got] = race(server.port, waiter, pipeline);
            assert!(got.starts_with("*2\r\n$1\r\nl\r\n$1\r\na\r\n"), "{waiter}, {pipeline}: {got}");
        }
    }
}

#[test]
fn a_pusher_gets_the_element_that_a_waiter_does_not_come_for() {
    let cluster = Server::start(&["playground", "--proxies", "2"]);
    let mut pusher = Raw::connect(cluster.address());
    let mut push_and_pop = || {
        pusher.send("RPUSH jobs job\r\nLPOP jobs\r\n");
        pusher.expect(":1\r\n$3\r\njob\r\n");
    };
    let gone = block(cluster.port + 1, "BLPOP jobs 0");
    gone.0.shutdown(std::net::Shutdown::Both).unwrap();
    push_and_pop();

    let mut frozen = block(cluster.port + 1, "BLPOP jobs 0");
    let proxy = cluster.process("proxy-2");
    signal(proxy.pid, Signal::SIGSTOP);
    push_and_pop();
    signal(proxy.pid, Signal::SIGCONT);
    pusher.check(&[("RPUSH jobs next", ":1")]);
    frozen.expect(&popped("next"));
}
