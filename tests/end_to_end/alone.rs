//! `roost serve` on a bad disk or clock, with no peer to ask.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use roost_chaos::Machine;
use roost_chaos::damage::{Harm, files_of_kind, used_bytes};

use crate::support::{Server, command, free_ports, roost, run, until};

fn largest(server: &Server, kind: &str) -> PathBuf {
    let files = files_of_kind(&server.dir(), kind).unwrap();
    files.into_iter().max_by_key(|file| used_bytes(file)).unwrap()
}

fn await_problem(server: &Server, kind: &str) -> String {
    until(kind, || server.status().problems.into_iter().find(|it| it.kind == kind)).what
}

#[test]
fn a_log_whose_end_is_gone_is_refused_until_the_loss_is_accepted() {
    let mut server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    (0..300).for_each(|key| run(&mut shop, &format!("SET {key} {}", "x".repeat(100))));
    server.stop(Signal::SIGKILL);
    let file = largest(&server, "raftlog");
    Harm::ZeroBlock.apply(&file, used_bytes(&file) - 1).unwrap();
    Harm::ZeroBlock.apply(&file, used_bytes(&file) - 1).unwrap();

    // The flag must be typed, and a second try changes nothing.
    for _ in 0..2 {
        let port = free_ports(2);
        let ports = [format!("--port={port}"), format!("--admin-port={}", port + 1)];
        let mut serve = roost();
        serve.args(["serve", "--dir"]).arg(server.dir()).args(ports);
        let output = serve.env("ROOST_ACCEPT_DATA_LOSS", "true").output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{errors}");
        assert!(errors.contains(&*file.to_string_lossy()), "{errors}");
        assert!(errors.contains("--accept-data-loss"), "{errors}");
    }

    server.arguments.push("--accept-data-loss".into());
    server.resume();
    let mut shop = server.connect("shop");
    let kept: usize = run(&mut shop, "DBSIZE");
    assert!((200..300).contains(&kept), "{kept}");
    assert_eq!(command("EXISTS").arg(Vec::from_iter(0..kept)).query(&mut shop), Ok(kept));
    run::<()>(&mut shop, "SET after 1");

    server.stop(Signal::SIGKILL);
    server.arguments.pop();
    server.resume();
    assert_eq!(run::<usize>(&mut server.connect("shop"), "DBSIZE"), kept + 1);
}

#[test]
fn a_damaged_block_stops_only_its_tenant_and_nothing_is_deleted() {
    let mut server = Server::start(&["serve", "--command-timeout=1s"]);
    run::<()>(&mut server.create_tenant("other", ""), "SET key value");
    let mut shop = server.create_tenant("shop", "");
    for key in 0..200 {
        let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(1000));
        run::<()>(&mut shop, &format!("SET {key} {noise}"));
    }
    server.stop(Signal::SIGTERM);
    // A compaction that the stop has cut short may have left a second copy.
    let mut files = files_of_kind(&server.dir(), "sst").unwrap();
    files.retain(|file| used_bytes(file) > 100_000);
    files.iter().for_each(|file| Harm::ZeroBlock.apply(file, used_bytes(file) / 2).unwrap());
    server.resume();

    let all = command("MGET").arg(Vec::from_iter(0..200)).exec(&mut server.connect("shop"));
    assert_eq!(all.unwrap_err().code(), Some("TRYAGAIN"));
    let problem = await_problem(&server, "damage");
    let file = files.iter().find(|file| problem.contains(&*file.to_string_lossy())).unwrap();
    assert_eq!(run::<String>(&mut server.connect("other"), "GETSET key new"), "value");
    assert!(server.admin("status").contains(&*file.to_string_lossy()));
    assert!(file.exists());
}

#[test]
fn a_wall_clock_that_jumps_a_month_is_not_followed() {
    let dir = tempfile::tempdir().unwrap();
    let machine = Machine::create(dir.path().into(), Ipv4Addr::LOCALHOST).unwrap();
    let mut server = Server::serve();
    server.stop(Signal::SIGTERM);
    let shim = Path::new(env!("CARGO_BIN_EXE_roost")).with_file_name("libroost_shim.so");
    server.env = machine.environment(&shim);
    server.resume();
    let mut shop = server.create_tenant("shop", "");
    run::<()>(&mut shop, "SET key value EX 86400");

    machine.set_clock(30 * 86_400_000).unwrap();
    assert!(await_problem(&server, "clock").contains("ahead"));
    assert!((86_000..=86_400).contains(&run::<i64>(&mut shop, "TTL key")));
    machine.set_clock(0).unwrap();
    until("it is over", || server.admin("events").contains("is well again").then_some(()));
    assert_eq!(run::<String>(&mut shop, "GET key"), "value");
}
