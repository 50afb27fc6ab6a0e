//! Scripts: their limits, their sandbox, and what they see of a sharded tenant.

use std::time::Duration;

use nix::sys::signal::Signal;
use redis::{Connection, RedisResult, Value};
use roost_redis::limits::MAX_SCRIPT_SECONDS;

use crate::support::{Raw, Server, command, run, signal, until};

const CLEAR_BY_SCANNING: &str = "
    local at, gone = '0', 0
    for page = 1, 300 do
      local found = redis.call('SCAN', at, 'MATCH', ARGV[1], 'COUNT', 7)
      at = found[1]
      for _, name in ipairs(found[2]) do gone = gone + redis.call('UNLINK', name) end
      if at == '0' then break end
    end
    return {gone, at}";

/// Runs one command from a script that declares `keys`.
fn call(client: &mut Connection, keys: &[&str], line: &str) -> RedisResult<Value> {
    let mut eval = command("EVAL");
    eval.arg("return redis.call(unpack(ARGV))").arg(keys.len()).arg(keys);
    eval.arg(Vec::from_iter(line.split(' '))).query(client)
}

#[test]
fn a_sharded_script_does_the_same_for_any_number_of_partitions() {
    let server = Server::serve();
    for partitions in [1, 4] {
        let flags = format!(" --partitions {partitions}");
        let mut shop = server.create_tenant(&format!("shop{partitions}"), &flags);
        let mut fill = command("MSET");
        for n in 0..40 {
            fill.arg(format!("{{fern}}:{n}")).arg(1).arg(format!("{n}:{{fern}}")).arg(1);
            fill.arg(format!("other:{n}")).arg(1).arg(format!("{{moss}}:{n}")).arg(1);
        }
        fill.exec(&mut shop).unwrap();

        let listed = call(&mut shop, &["{fern}"], "KEYS {fern}:*").unwrap();
        assert_eq!(listed.as_sequence().unwrap().len(), 40);
        for line in [
            "DBSIZE",
            "FLUSHALL",
            "FLUSHDB",
            "RANDOMKEY",
            "KEYS *",
            "KEYS *{fern}",
            "KEYS {moss}:*",
            "SCAN 0",
            "SCAN 0 MATCH other:*",
            "SCAN 0 MATCH {moss}:*",
        ] {
            for keys in [&["{fern}"][..], &[]] {
                let error = call(&mut shop, keys, line).unwrap_err().to_string();
                assert!(error.contains("beyond the script's hash slot"), "{line}: {error}");
            }
        }
        for n in 0..10 {
            let get = format!("GET other:{n}");
            let error = call(&mut shop, &["{fern}"], &get).unwrap_err().to_string();
            assert!(error.contains("do not hash to the same slot"), "{error}");
            let error = call(&mut shop, &[], &get).unwrap_err().to_string();
            assert!(error.contains("must be given one of them in KEYS"), "{error}");
        }

        for (tag, pattern) in [("{fern}", "{fern}:*"), ("{fern}", "*:{fern}"), ("moss", "{moss}*")]
        {
            let mut clear = command("EVAL");
            clear.arg(CLEAR_BY_SCANNING).arg(1).arg(tag).arg(pattern);
            assert_eq!(clear.query::<(u32, String)>(&mut shop).unwrap(), (40, "0".into()));
        }
        assert_eq!(run::<usize>(&mut shop, "DBSIZE"), 40);
    }
}

#[test]
fn a_single_tenant_s_script_sees_every_key() {
    let server = Server::serve();
    let mut client = server.connect("default");
    run::<()>(&mut client, "MSET {fern}:a 1 {moss}:b 2 c 3");
    assert_eq!(call(&mut client, &[], "DBSIZE").unwrap(), Value::Int(3));
    let mut clear = command("EVAL");
    clear.arg(CLEAR_BY_SCANNING).arg(0).arg("*");
    assert_eq!(clear.query::<(u32, String)>(&mut client).unwrap(), (3, "0".into()));
}

#[test]
fn an_endless_script_is_stopped_and_leaves_no_writes() {
    let server = Server::start(&["serve", "--command-timeout", "120s"]);
    let mut client = server.connect("default");
    client.set_read_timeout(None).unwrap();
    let mut endless = command("EVAL");
    endless.arg("redis.call('SET', 'k', 1) while true do end").arg(0);
    let error = endless.exec(&mut client).unwrap_err().to_string();
    assert!(error.contains("ran for too long"), "{error}");
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), 0);
}

/// A stopped process stands for cores that other tenants have, and takes none from other tests.
#[test]
fn time_without_a_core_does_not_count_against_a_script() {
    let server = Server::start(&["serve", "--command-timeout", "120s"]);
    let children = std::fs::read_to_string("/proc/thread-self/children").unwrap();
    let pid = children.trim().parse().expect("the server is this thread's only child");
    let mut observer = server.connect("default");
    run::<()>(&mut observer, "SET ready 1");
    let mut client = Raw::connect(server.address());
    client.send("EVAL \"for i = 1, 1e8 do end return 7\" 0\r\n");
    until("the script is under way", || {
        run::<String>(&mut observer, "CLIENT LIST").contains("cmd=eval").then_some(())
    });
    std::thread::sleep(Duration::from_millis(100));
    signal(pid, Signal::SIGSTOP);
    std::thread::sleep(Duration::from_secs(MAX_SCRIPT_SECONDS));
    signal(pid, Signal::SIGCONT);
    client.expect(":7\r\n");
}
