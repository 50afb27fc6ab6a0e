//! Backups that the meta leader takes.

use std::fs;

use roost_api::{Client, ScheduleStatus};

use super::{entries, expect_refusal};
use crate::support::{Server, run, until};

fn schedule(client: &Client) -> ScheduleStatus {
    client.backup_status().unwrap().schedules.remove(0)
}

#[test]
fn a_schedule_keeps_its_last_backups_reports_failures_and_ends_with_its_tenant() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let client = Client::new(&server.admin);
    let path = dir.path().join("backups");
    let location = path.display();
    run::<()>(&mut server.create_tenant("shop", ""), "SET key value");
    server.admin(&format!("backup shop --to {location}"));
    let manual = entries(&path).remove(0);
    expect_refusal(&server, "backups schedule shop --to relative", "absolute path");
    expect_refusal(&server, "backups schedule shop --to ftp://id:hunter2@host/", "s3://BUCKET");

    server.admin(&format!("backups schedule shop --to {location} --every 1s --keep 2"));
    let has_event = |kind: &str, what: &str| {
        let events = client.events().unwrap();
        events.iter().any(|it| it.kind == kind && it.what.contains(what)).then_some(())
    };
    until("a backup has been deleted", || has_event("backup", "deleted"));
    server.admin(&format!("backups schedule shop --to {location} --every 1d --keep 2"));
    let kept = until("two are kept", || {
        let kept = entries(&path);
        let newest = path.join(schedule(&client).last_good?);
        (kept.len() == 3 && kept[2] == newest).then_some(kept)
    });
    assert_eq!(kept[0], manual);
    assert!(!server.admin("events --json").contains("hunter2"));

    let moved = dir.path().join("moved");
    let blocked = dir.path().join("blocked");
    server.admin(&format!("backups schedule shop --to {}/inner --every 1s", blocked.display()));
    until("a file stands where the backups go", || {
        fs::rename(&blocked, moved.with_extension(fastrand::u64(..).to_string())).ok();
        fs::write(&blocked, "").ok()
    });
    until("a backup has failed", || schedule(&client).failure);
    has_event("backup-failed", "could not take").unwrap();
    fs::remove_file(&blocked).unwrap();
    until("it has recovered", || schedule(&client).failure.is_none().then_some(()));

    server.admin("tenant delete shop --yes");
    assert!(server.admin("backups status").contains("No backups are scheduled"));
    server.admin(&format!("restore shop --from {location}"));
    assert_eq!(run::<String>(&mut server.connect("shop"), "GET key"), "value");
    expect_refusal(&server, "backups unschedule shop", "no schedule");
}

#[test]
fn a_schedule_holds_the_last_backup_from_before_a_flush() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let client = Client::new(&server.admin);
    let mut shop = server.create_tenant("shop", "");
    run::<()>(&mut shop, "MSET a 1 b 2 c 3");
    let location = dir.path().display();
    server.admin(&format!("backups schedule shop --to {location} --every 1s --keep 1"));
    until("there is a backup", || schedule(&client).last_good);
    run::<()>(&mut shop, "FLUSHALL");
    let held = until("a backup is held", || schedule(&client).held.pop()).name;
    assert!(server.admin("backups status").contains(&format!("{held} has 3 keys")));

    run::<()>(&mut shop, "MSET w 1 x 2 y 3 z 4");
    let empty = dir.path().join(schedule(&client).last_good.unwrap());
    until("the backup that showed the loss is gone", || (!empty.exists()).then_some(()));
    server.admin("backups unschedule shop");
    server.admin(&format!("restore shop --from {location}/{held} --replace"));
    assert_eq!(run::<[u8; 3]>(&mut shop, "MGET a b c"), [1, 2, 3]);
}
