//! Commands that find no room in the node's memory.

use super::*;
use crate::partition::inbox::Request;
use crate::partition::replica::Starved;

#[test]
fn a_command_without_room_is_undone_and_waits_while_its_partition_serves_others() {
    let memory = Arc::new(MemoryBudget::new(1 << 20));
    let mut leader = Script::with_memory(memory.clone());
    leader.elect(1);
    leader.ask("SETRANGE big 4000000 x");
    leader.commit();
    let mut hog = memory.empty_grant();
    assert!(hog.try_grow_to(2 << 20));

    let mut first = leader.ask("INCR n; GET big");
    leader.commit();
    assert_eq!(first.text(), ":1", "the proxy sends the rest again");
    let script = "EVAL return({redis.call('incr','n'),pcall(redis.call,'strlen','big')}) 0";
    let mut starved = leader.ask(script);
    assert_eq!([starved.text(), leader.ask("GET n").text()], ["waiting", "$1 1"]);

    drop(hog);
    let Starved { class, request, bytes } = leader.replica.serving.starved.remove(0);
    let Request { batch, mut caller, .. } = request;
    caller.grant = Some(memory.wait_for(batch.tenant, bytes).try_recv().unwrap().into());
    leader.shared.inbox.lock().push(class, batch, caller);
    leader.run_slice(Work::Requests(class));
    leader.commit();
    assert_eq!(starved.text(), "*3 :2 :1 :4000001");
    assert_eq!(memory.used_bytes(), 0);
}

#[test]
fn a_large_reply_leases_its_memory_and_a_large_write_holds_its_own_until_it_commits() {
    let memory = Arc::new(MemoryBudget::new(100 << 20));
    let mut leader = Script::with_memory(memory.clone());
    leader.elect(1);
    let _set = leader.ask(&format!("SET big {}", "x".repeat(2 << 20)));
    assert!(memory.used_bytes() > 2 << 20);
    leader.commit();
    assert_eq!(memory.used_bytes(), 0);

    let _get = leader.ask("GET big");
    assert_eq!(memory.used_bytes() >> 20, 2);
    leader.shared.inbox.lock().lease_holders.clear();
    assert_eq!(memory.used_bytes(), 0);
}
