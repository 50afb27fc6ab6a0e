//! Which of a backup's passwords a restored tenant accepts.

use crate::support::{PASSWORD, Server, run, until};

fn accepts(server: &Server, tenant: &str, password: &str) -> bool {
    let url = format!("redis://{tenant}:{password}@{}", server.address());
    match redis::Client::open(url).unwrap().get_connection() {
        Ok(_) => true,
        Err(error) if error.kind() == redis::ErrorKind::AuthenticationFailed => false,
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn a_restore_revives_no_password_that_has_ended_and_lends_none_to_another_name() {
    let mut server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let location = dir.path().display();
    run::<()>(&mut server.create_tenant("shop", ""), "SET key value");
    for name in ["kept", "leaked", "rotated"] {
        server.admin(&format!("credential add shop {name} --password {name}-password"));
    }
    server.admin(&format!("backup shop --to {location}"));

    let said = server.admin(&format!("restore copy --from {location}"));
    assert!(!accepts(&server, "copy", PASSWORD) && !accepts(&server, "copy", "kept-password"));
    assert!(said.contains("`roost tenant set copy --generate-password`"), "{said}");
    server.admin(&format!("tenant set copy --password {PASSWORD}"));
    assert_eq!(run::<String>(&mut server.connect("copy"), "GET key"), "value");

    server.admin("credential revoke shop leaked");
    server.admin("tenant set shop --password newer");
    server.admin("credential rotate shop rotated --password later --overlap 1s");
    server.admin("tenant delete shop --yes");
    server.stop(nix::sys::signal::Signal::SIGKILL);
    server.resume();
    let said = server.admin(&format!("restore shop --from {location}"));
    assert!(accepts(&server, "shop", "kept-password"));
    assert!(!accepts(&server, "shop", PASSWORD) && !accepts(&server, "shop", "leaked-password"));
    until("the overlap ends", || (!accepts(&server, "shop", "rotated-password")).then_some(()));
    let withheld = said.split_once("are not restored:").expect(&said).1;
    assert!(withheld.contains("leaked") && withheld.contains("main"), "{said}");
}

#[test]
fn another_cluster_takes_the_passwords_until_it_has_revoked_them_itself() {
    let first = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    first.create_tenant("shop", "");
    first.admin(&format!("backup shop --to {}", dir.path().display()));
    drop(first);

    let second = Server::serve();
    let restore = format!("restore shop --from {}", dir.path().display());
    second.admin(&restore);
    assert!(accepts(&second, "shop", PASSWORD));
    second.admin("credential revoke shop main");
    second.admin("tenant delete shop --yes");
    assert!(second.admin(&restore).contains("Nobody can log in"));
    assert!(!accepts(&second, "shop", PASSWORD));
}
