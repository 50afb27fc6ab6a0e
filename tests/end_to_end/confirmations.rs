//! Changes that would lose data ask first.

use std::process::{Output, Stdio};

use crate::admin::expect_failure;
use crate::support::{Server, roost, run};

fn admin_with(server: &Server, line: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = roost();
    command.args(line.split(' ')).args(["--admin", &server.admin]);
    command.envs(variables.iter().copied()).stdin(Stdio::null()).output().unwrap()
}

#[test]
fn consent_comes_from_no_variable_and_no_file() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    run::<()>(&mut shop, "SET key value");
    let by_variable = admin_with(&server, "tenant delete shop", &[("ROOST_YES", "true")]);
    expect_failure(&by_variable, 1, "add --yes to delete shop");

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "yes = true").unwrap();
    let config = [("ROOST_CONFIG", file.path().to_str().unwrap())];
    let by_file = admin_with(&server, "tenant delete shop", &config);
    expect_failure(&by_file, 2, "--yes counts only on the command line");
    assert_eq!(run::<String>(&mut shop, "GET key"), "value");

    let for_new_tenants = [("ROOST_STORAGE", "1B"), ("ROOST_EVICTION", "allkeys-lru")];
    assert!(admin_with(&server, "tenant set shop --quota 5000", &for_new_tenants).status.success());
    assert_eq!(run::<(String, u64)>(&mut shop, "CONFIG GET maxmemory").1, 0);

    server.admin("tenant delete shop --yes");
    assert_eq!(server.status().tenants.len(), 1);
}
