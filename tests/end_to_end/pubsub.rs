//! Messages between proxies, within a tenant.

use nix::sys::signal::Signal;

use crate::support::{Raw, Running, Server, command, run, signal, until};

fn frame(kind: char, items: &[&str]) -> String {
    let item = |item: &&str| {
        if item.starts_with(':') {
            format!("{item}\r\n")
        } else {
            format!("${}\r\n{item}\r\n", item.len())
        }
    };
    format!("{kind}{}\r\n{}", items.len(), items.iter().map(item).collect::<String>())
}

fn subscribe(port: u16, tenant: &str, verb: &str, name: &str) -> Raw {
    let mut client = Raw::connect(([127, 0, 0, 1], port).into());
    if tenant != "default" {
        client.check(&[(&format!("AUTH {tenant} secret"), "+OK")]);
    }
    client.send(&format!("{verb} {name}\r\n"));
    client.expect(&frame('*', &[verb, name, ":1"]));
    client
}

#[test]
fn messages_cross_proxies_but_not_tenants_and_none_is_lost_to_a_failover() {
    let cluster = Server::start(&["playground", "--proxies", "2"]);
    let mut publisher = cluster.create_tenant("feed", " --partitions 3");
    let far = cluster.port + 1;
    let mut exact = subscribe(far, "feed", "subscribe", "news");
    let mut pattern = subscribe(cluster.port, "feed", "psubscribe", "n*");
    let mut shard = subscribe(far, "feed", "ssubscribe", "news");
    let mut stranger = subscribe(far, "default", "psubscribe", "*");

    assert_eq!(run::<usize>(&mut publisher, "SPUBLISH news sharded"), 1);
    shard.expect(&frame('*', &["smessage", "news", "sharded"]));
    assert_eq!(run::<Vec<String>>(&mut publisher, "PUBSUB CHANNELS"), ["news"]);
    assert_eq!(run::<usize>(&mut publisher, "PUBLISH news 0"), 2);

    // The far proxy misses both the messages and the failover, and catches up from the new leader.
    let (leader, frozen) = (cluster.leader("feed"), cluster.process("proxy-2"));
    signal(frozen.pid, Signal::SIGSTOP);
    for number in 1..100 {
        if number == 50 {
            signal(leader.pid, Signal::SIGKILL);
        }
        let _: usize = run(&mut publisher, &format!("PUBLISH news {number}"));
    }
    signal(frozen.pid, Signal::SIGCONT);
    for number in (0..100).map(|number| number.to_string()) {
        exact.expect(&frame('*', &["message", "news", &number]));
        pattern.expect(&frame('*', &["pmessage", "n*", "news", &number]));
    }
    stranger.check(&[("PING", "*2\r\n$4\r\npong\r\n$0\r\n")]);
}

#[test]
fn a_subscriber_is_limited_in_resp2_and_free_in_resp3() {
    let server = Server::serve();
    let mut old = subscribe(server.port, "default", "subscribe", "news");
    old.send("GET key\r\nUNSUBSCRIBE\r\nUNSUBSCRIBE\r\nGET key\r\n");
    old.expect("-ERR Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context\r\n");
    old.expect(&frame('*', &["unsubscribe", "news", ":0"]));
    old.expect("*3\r\n$11\r\nunsubscribe\r\n$-1\r\n:0\r\n$-1\r\n");

    let _: usize = run(&mut server.connect("default"), "PUBLISH news too-early");
    let mut new = Raw::connect(server.address());
    new.send("HELLO 3\r\nSUBSCRIBE news\r\nPUBLISH news own\r\n");
    new.skip_past("modules\r\n*0\r\n");
    new.expect(
        &(frame('>', &["subscribe", "news", ":1"])
            + ":1\r\n"
            + &frame('>', &["message", "news", "own"])),
    );
}

#[test]
fn keyspace_events_come_from_every_partition_once_the_tenant_asks() {
    let server = Server::serve();
    let mut client = server.create_tenant("feed", " --partitions 3");
    let mut listener = subscribe(server.port, "feed", "psubscribe", "__keyevent@0__:*");
    let _: () = run(&mut client, "SET unheard 1");
    let _: () = run(&mut client, "CONFIG SET notify-keyspace-events Ex$");
    assert_eq!(run::<(String, String)>(&mut client, "CONFIG GET notify*").1, "$xE");
    assert_eq!(run::<(String, String)>(&mut server.connect("default"), "CONFIG GET notify*").1, "");
    for key in ["a", "b", "c"] {
        let _: () = run(&mut client, &format!("SET {key} 1 PX 20"));
        for event in ["set", "expired"] {
            listener.expect(&frame(
                '*',
                &["pmessage", "__keyevent@0__:*", &format!("__keyevent@0__:{event}"), key],
            ));
        }
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_and_nobody_else_notices() {
    let server = Server::serve();
    let _deaf = subscribe(server.port, "default", "subscribe", "news");
    let mut reader = server.connect("default");
    let mut reader = reader.as_pubsub();
    reader.subscribe("news").unwrap();
    let mut publisher = server.connect("default");
    let payload = vec![b'x'; 1 << 20];
    until("only the reader is left", || {
        let receivers: usize = command("PUBLISH news").arg(&payload).query(&mut publisher).unwrap();
        assert!(reader.get_message().unwrap().get_payload_bytes() == payload);
        (receivers == 1).then_some(())
    });
}

#[test]
fn a_subscriber_whose_proxy_has_missed_messages_loses_its_connection() {
    let cluster = Server::start(&["playground", "--zones", "1", "--nodes", "1", "--proxies", "2"]);
    let (mut publisher, far) = (cluster.connect("default"), cluster.process("proxy-2"));
    let overflow_the_backlog = |publisher: &mut redis::Connection| {
        let mut reader = subscribe(cluster.port, "default", "subscribe", "other");
        std::thread::spawn(move || std::io::copy(&mut reader.0, &mut std::io::sink()));
        (0..66).for_each(|_| {
            command("PUBLISH other").arg(vec![0u8; 1 << 20]).exec(publisher).unwrap()
        });
        None
    };
    let restart_the_node = |_: &mut redis::Connection| {
        let node = cluster.leader("default");
        signal(node.pid, Signal::SIGTERM);
        until("it has stopped", || {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", node.pid));
            stat.map_or(true, |stat| stat.contains(") Z ")).then_some(())
        });
        Some(node.start_again())
    };
    type Cause<'a> = &'a dyn Fn(&mut redis::Connection) -> Option<Running>;
    let causes: [Cause; 2] = [&overflow_the_backlog, &restart_the_node];
    for forget in causes {
        let mut subscriber = subscribe(cluster.port + 1, "default", "subscribe", "news");
        signal(far.pid, Signal::SIGSTOP);
        // The first may be on its way already.
        for message in ["first", "missed"] {
            let _: usize = run(&mut publisher, &format!("PUBLISH news {message}"));
        }
        let _node = forget(&mut publisher);
        until("it publishes", || command("PUBLISH news after").exec(&mut publisher).ok());
        signal(far.pid, Signal::SIGCONT);
        let received = subscriber.rest();
        assert!(frame('*', &["message", "news", "first"]).starts_with(&received), "{received}");

        subscriber = subscribe(cluster.port + 1, "default", "subscribe", "news");
        let _: usize = run(&mut publisher, "PUBLISH news again");
        subscriber.expect(&frame('*', &["message", "news", "again"]));
    }
}

#[test]
fn a_subscription_is_not_confirmed_while_a_partition_cannot_be_reached() {
    let cluster =
        Server::start(&["playground", "--zones", "1", "--nodes", "1", "--command-timeout", "1s"]);
    let mut client = Raw::connect(cluster.address());
    signal(cluster.leader("default").pid, Signal::SIGKILL);
    client.send("SUBSCRIBE news\r\n");
    assert!(client.skip_past("\r\n").starts_with("-TRYAGAIN"));
    assert_eq!(client.rest(), "");
}

#[test]
fn a_tenant_subscribes_to_no_more_than_a_leader_can_be_told() {
    let server = Server::serve();
    let subscribe = |letter: u8| {
        let mut client = server.connect("default");
        let name = vec![letter; 30 << 20];
        command("SUBSCRIBE").arg(name).exec(&mut client).map(|()| client)
    };
    let mut clients = Vec::from_iter((0..8).map(|letter| subscribe(letter).unwrap()));
    let refusal = subscribe(8).err().unwrap().to_string();
    assert!(refusal.contains("this tenant has too many subscriptions"), "{refusal}");
    assert!(subscribe(0).is_ok(), "a name counts once");
    clients.pop();
    until("there is room again", || subscribe(8).ok());
}
