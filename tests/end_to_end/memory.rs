//! The budget for work in flight, and the manual's rule for sizing memory.

use std::io::{Read, Write};

use crate::quotas::log_in;
use crate::support::{Raw, Server, command, until};

const MIB: usize = 1 << 20;

fn store(server: &Server, tenant: &str, key: &str, bytes: usize) {
    let set = command("SET").arg(key).arg(vec![b'x'; bytes]).clone();
    set.exec(&mut server.connect(tenant)).unwrap();
}

/// Asks for the key `big`, of 1 MiB, so many times in one command. Returns the reply's size.
fn ask_for(client: &mut Raw, mebibytes: usize) -> usize {
    client.send(&format!("MGET{}\r\n", " big".repeat(mebibytes)));
    format!("*{mebibytes}\r\n").len() + mebibytes * (format!("${MIB}\r\n").len() + MIB + 2)
}

#[track_caller]
fn discard(client: &mut Raw, bytes: usize) {
    let read = std::io::copy(&mut (&client.0).take(bytes as u64), &mut std::io::sink());
    assert_eq!(read.unwrap(), bytes as u64);
}

#[test]
fn ten_tenants_with_large_replies_scripts_and_writes_at_once_all_succeed_within_the_manual_s_rule()
{
    let server = Server::start(&["serve", "--command-timeout", "120s"]);
    let tenants = Vec::from_iter((0..10).map(|number| format!("tenant-{number}")));
    for tenant in &tenants {
        server.create_tenant(tenant, "");
        store(&server, tenant, "big", MIB);
    }
    let at_once = |work: &(dyn Fn(&str) + Sync)| {
        std::thread::scope(|scope| tenants.iter().for_each(|it| _ = scope.spawn(move || work(it))));
        server.peak_memory_mib()
    };
    let after_replies = at_once(&|tenant| {
        let mut client = log_in(&server, tenant);
        let bytes = ask_for(&mut client, 100);
        discard(&mut client, bytes);
    });
    let hoard =
        "local t = {} for i = 1, 150 do t[i] = string.rep(string.char(i), 1e6) end return #t";
    let after_scripts = at_once(&|tenant| {
        let mut client = server.connect(tenant);
        client.set_read_timeout(None).unwrap();
        assert_eq!(command("EVAL").arg(hoard).arg(0).query::<u32>(&mut client).unwrap(), 150);
    });
    assert!(after_scripts < 1024, "{after_replies}, then {after_scripts} MiB");
    let after_writes = at_once(&|tenant| store(&server, tenant, "huge", 64 * MIB));
    assert!(after_writes < 256 * 3 / 2 + 256 + 7 * 64, "{after_writes} MiB");
}

#[test]
fn a_client_may_send_a_whole_pipeline_before_it_reads_any_reply() {
    const GETS: usize = 40_000;
    let server = Server::serve();
    server.create_tenant("shop", " --max-buffered 64MiB");
    // Neither the requests nor the replies fit in the kernel's buffers.
    let key = "k".repeat(700);
    store(&server, "shop", &key, 4000);
    let mut client = log_in(&server, "shop");
    let get = command("GET").arg(&key).get_packed_command();
    client.0.set_write_timeout(Some(roost_chaos::PATIENCE)).unwrap();
    client.0.write_all(&get.repeat(GETS)).unwrap();
    discard(&mut client, GETS * "$4000\r\n\r\n".len() + GETS * 4000);
    client.check(&[("PING", "+PONG")]);
}

#[test]
fn a_client_that_reads_nothing_delays_others_only_briefly_and_may_finish_later() {
    let server = Server::start(&["serve", "--work-memory", "16MiB"]);
    for tenant in ["slow", "other"] {
        server.create_tenant(tenant, " --partitions 2");
        store(&server, tenant, "big", MIB);
    }
    let mut slow = log_in(&server, "slow");
    let slow_bytes = ask_for(&mut slow, 60);
    until("its reply has begun", || (!slow.is_silent()).then_some(()));

    // Each of these needs the overdraft that the one before has had.
    let mut other = log_in(&server, "other");
    let bytes = ask_for(&mut other, 30) + ask_for(&mut other, 30);
    discard(&mut other, bytes);
    store(&server, "other", "a", 20 * MIB);
    store(&server, "other", "b", 20 * MIB);
    let both: Vec<Vec<u8>> = command("MGET a b").query(&mut server.connect("other")).unwrap();
    assert_eq!([both[0].len(), both[1].len()], [20 * MIB; 2]);
    discard(&mut slow, slow_bytes);
}

#[test]
fn clients_that_hoard_more_than_the_budget_and_the_largest_reply_are_closed() {
    let server = Server::start(&["serve", "--work-memory", "16MiB"]);
    server.create_tenant("shop", "");
    let mut hoarders = Vec::from_iter((0..8).map(|_| log_in(&server, "shop")));
    let unfinished =
        [format!("*2\r\n$4\r\nECHO\r\n${}\r\n", 100 * MIB).as_bytes(), &vec![0; 99 * MIB]].concat();
    std::thread::scope(|scope| {
        hoarders.iter_mut().for_each(|it| _ = scope.spawn(|| it.0.write_all(&unfinished)));
    });
    until("some are closed", || server.log().contains("is over --work-memory").then_some(()));
    assert!(server.peak_memory_mib() < 1024, "{}", server.peak_memory_mib());
    log_in(&server, "shop").check(&[("SET small 1", "+OK")]);
}
