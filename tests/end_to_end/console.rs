//! The web console, in headless Chromium. The scripts in `tests/clients/console` make the load and
//! the assertions.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use crate::clients::Client;
use crate::confirmations::fill;
use crate::support::{Server, roost};

fn browse(script: &str, url: &str, argument: Option<&OsStr>) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients/console").join(script);
    Client::start(Command::new("node").arg(script).arg(url).args(argument)).finish();
}

#[test]
fn a_newcomer_creates_a_tenant_and_finds_out_why_it_is_slow() {
    let server = Server::start(&["serve", "--hour-length", "5s"]);
    browse("newcomer.js", &format!("http://{}/", server.admin), None);
}

#[test]
fn over_tls_it_asks_for_the_token_and_pages_through_tenants() {
    let dir = tempfile::tempdir().unwrap();
    assert!(roost().args(["cert", "--out"]).arg(dir.path()).output().unwrap().status.success());
    let server = Server::start(&["serve", "--tls-dir", dir.path().to_str().unwrap()]);
    browse("secured.js", &format!("https://{}/", server.admin), Some(dir.path().as_os_str()));
}

#[test]
fn it_shows_a_cluster_that_falls_apart() {
    let cluster = Server::start(&["playground"]);
    cluster.create_tenant("shop", "");
    let processes = cluster.dir().join("processes.json");
    browse("outage.js", &format!("http://{}/", cluster.admin), Some(processes.as_os_str()));
}

#[test]
fn it_asks_before_it_sets_a_limit_below_what_is_stored() {
    let server = Server::serve();
    fill(&mut server.create_tenant("cache", " --eviction allkeys-lru"));
    let redis_url = server.url("cache");
    browse("low_limit.js", &format!("http://{}/", server.admin), Some(redis_url.as_ref()));
}

#[test]
fn it_tells_of_a_full_disk() {
    let server = Server::start(&["serve", "--disk-reserve", "1000TiB"]);
    browse("full_disk.js", &format!("http://{}/", server.admin), None);
}
