//! Letting members in and out.

use std::time::Duration;

use roost_api::AdminError;
use roost_proto::cluster::{ClusterMap, Member, Partition, Pool, Role};
use roost_proto::meta::Damage;
use roost_proto::meta::heartbeat_reply::Advice;
use roost_proto::meta::operation::Task;
use roost_proto::{DEFAULT_POOL, MemberId};

use super::{Editor, Reason, formats};
use crate::observed::SUSPECT_AFTER;

const PROXY_PATIENCE: Duration = Duration::from_secs(86_400);

/// Why the member must exit. The member prints it after the name of its directory.
pub fn expulsion(map: &ClusterMap, member: &Member) -> Option<String> {
    if map.retired.contains(&member.id) {
        return Some(
            "belongs to a member that has been replaced or removed; start with an empty --dir"
                .into(),
        );
    }
    let known = map.member(member.id).filter(|known| known.zone != member.zone)?;
    Some(format!(
        "joined with --zone {}; start it with the same, or with an empty --dir",
        known.zone
    ))
}

/// By its name or its id, among the members in `roles`.
pub fn find(map: &ClusterMap, roles: &[Role], name: &str) -> super::Result<Member> {
    let members = map.members.iter().filter(|member| roles.contains(&member.role()));
    let found: Vec<_> = members.filter(|it| it.name == name || it.id.to_string() == name).collect();
    let kinds = roles.iter().map(|role| role.name()).collect::<Vec<_>>().join(" or ");
    match found[..] {
        [member] => Ok(member.clone()),
        [] => Err(AdminError::not_found(format!(
            "there is no {kinds} {name:?}; `roost status` shows the members"
        ))),
        _ => Err(AdminError::invalid(format!(
            "several members are named {name}; give an id from `roost status --json`"
        ))),
    }
}

/// Adds a member, or updates its name and address. A newcomer with the name of a silent member
/// is that member without its disk: it takes over its replicas, under its own new id.
pub fn admit(editor: &mut Editor, member: &Member) -> Result<(), Advice> {
    if let Some(reason) = formats::mismatch(editor.map(), &member.release) {
        return Err(Advice::Expelled(reason));
    }
    let mut member = member.clone();
    let known = editor.map().member(member.id).cloned();
    let is_namesake = |other: &&Member| {
        other.id != member.id && (other.role, &other.name) == (member.role, &member.name)
    };
    let mut namesake = editor.map().members.iter().find(is_namesake).cloned();
    // Its name is only the default, and it has come up at an address that another had.
    if member.name == member.address
        && namesake.take_if(|old| known.is_some() || old.address != member.address).is_some()
    {
        let unique = format!("{}-{}", member.name, member.id);
        member.name = known.as_ref().map_or(unique, |known| known.name.clone());
    }
    let what = format!("{} {} joined in zone {}", member.role().name(), member.name, member.zone);
    if let Some(old) = &namesake {
        if old.zone != member.zone || known.is_some() {
            return Err(Advice::Expelled(format!(
                "cannot take the name {}; choose another --name",
                old.name
            )));
        }
        if editor.health.may_be_live(old.id) {
            return Err(Advice::Deferred(format!("a live member is already named {}", old.name)));
        }
        if let Some(partition) = needed_for(editor, old.id) {
            let remedy = match member.address.is_empty() {
                true => "empty all of the --dir of `roost serve`, and restore its backups",
                false => "start a `roost node` with another --name, and run `roost tenant recover`",
            };
            return Err(Advice::Deferred(format!(
                "{partition} has no live majority without the old {}; start that with its own --dir. \
                 If it is lost for good, {remedy}",
                old.name
            )));
        }
        inherit(editor, old.id, member.id);
        retire(editor, old.id);
        editor.record(
            "member",
            None,
            what,
            Reason::new("it replaces a silent member of that name"),
        );
    } else if known.is_none() {
        editor.record("member", None, what, Reason::new("it was started"));
    }
    if let Some(old) = known.or(namesake) {
        member.pool = old.pool;
    }
    let map = editor.draft.map_mut();
    if member.role() == Role::Node && map.pools.iter().all(|pool| pool.name != member.pool) {
        let default = map.pools.iter().find(|pool| pool.name == DEFAULT_POOL);
        let replicas = default.map_or(3, |pool| pool.replicas);
        map.pools.push(Pool { name: member.pool.clone(), replicas });
    }
    map.members.retain(|other| other.id != member.id);
    map.members.push(member);
    map.members.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
    Ok(())
}

/// Admits a newcomer in the place of a member that has given its directory up. It empties that once
/// it is admitted, so the others must be able to go on without what is there.
pub fn replace(editor: &mut Editor, member: &Member, damage: &Damage) -> Result<(), Advice> {
    let mut member = member.clone();
    if let Some(old) = editor.map().member(damage.member).cloned() {
        // Either the newcomer was that member a moment ago, or it is a clone.
        if editor.health.is_live(old.id) {
            return Err(Advice::Duplicate(old.address));
        }
        if let Some(partition) = held_by(editor, old.id, |it| it.replicas.len() < 3) {
            return Err(Advice::Expelled(format!(
                "holds {partition}, which has too few replicas to rebuild it from. Start once with \
                 --accept-data-loss to go on with what is left, or run `roost tenant recover`"
            )));
        }
        if let Some(partition) = needed_for(editor, old.id) {
            return Err(Advice::Deferred(format!(
                "{partition} has no live majority without {}; start its other nodes. If they are \
                 lost or damaged too, see Damage in docs/operations.md",
                old.name
            )));
        }
        // `admit` replaces the member that has the same name. The newcomer may rename itself later.
        member.name = old.name;
    }
    admit(editor, &member)?;
    let what = format!("{} {} is rebuilt under a new id", member.role().name(), member.name);
    editor.record("damage", None, what, Reason::new(&damage.reason));
    Ok(())
}

/// A partition that has no majority without the node. A node that seems to have lost its disk may only
/// have been given the wrong directory, so it is not replaced while there is one.
fn needed_for(editor: &Editor, node: MemberId) -> Option<String> {
    held_by(editor, node, |partition| {
        let survivors = editor.health.survivors(partition);
        // One that fell silent together with the node may not be suspected yet.
        let is_fresh = |node| editor.health.silence(node) < SUSPECT_AFTER / 2;
        let working = survivors.iter().filter(|(node, it)| it.failure.is_none() && is_fresh(*node));
        let working = Vec::from_iter(working.map(|(node, _)| *node));
        // During a move, a replica that does not vote yet may lack what is committed.
        let voters = survivors.first().map_or(&[][..], |(_, latest)| &latest.voters);
        let voting = voters.iter().filter(|voter| working.contains(voter));
        working.len() * 2 <= partition.replicas.len() || voting.count() * 2 <= voters.len()
    })
}

/// Describes the first of the node's partitions that `is_wanted`.
fn held_by(
    editor: &Editor,
    node: MemberId,
    is_wanted: impl Fn(&Partition) -> bool,
) -> Option<String> {
    let (tenant, partition) = editor.map().partitions().find(|(_, partition)| {
        partition.holders().any(|holder| holder == node) && is_wanted(partition)
    })?;
    Some(format!("partition {} of tenant {}", partition.id, tenant.name))
}

/// Removing one role of a `roost serve` would stop the others, at every start.
pub fn expect_own_process(editor: &Editor, member: &Member) -> super::Result<()> {
    if editor.health.is_live(member.id) && editor.health.observed.shares_process(member.id) {
        return Err(AdminError::conflict(format!(
            "{} is a part of a `roost serve`; stop that first, and run the roles that stay as \
             processes of their own",
            member.name
        )));
    }
    Ok(())
}

/// Founders stay as they are: the successor has nothing to found a partition from.
fn inherit(editor: &mut Editor, old: MemberId, successor: MemberId) {
    let replace = |id: &mut MemberId| *id = if *id == old { successor } else { *id };
    for partition in editor.draft.map_mut().tenants.iter_mut().flat_map(|it| &mut it.partitions) {
        partition.replicas.iter_mut().chain(&mut partition.leaving).for_each(replace);
    }
    let control = editor.draft.control_mut();
    control.draining.iter_mut().for_each(replace);
    for operation in &mut control.operations {
        match &mut operation.task {
            Some(Task::Move(task)) => task.from.iter_mut().chain(&mut task.to).for_each(replace),
            Some(Task::Drain(task)) => replace(&mut task.node),
            _ => {}
        }
    }
}

/// A retired member can never join again.
pub fn retire(editor: &mut Editor, member: MemberId) {
    let map = editor.draft.map_mut();
    map.members.retain(|other| other.id != member);
    map.removals.retain(|removal| removal.node != member);
    map.retired.push(member);
    let control = editor.draft.control_mut();
    control.draining.retain(|&node| node != member);
    control.spared.retain(|&node| node != member);
    editor.invalidate_fleet();
}

/// A proxy holds nothing, so it may join again.
pub fn remove_proxy(editor: &mut Editor, proxy: &Member) -> super::Result<()> {
    if editor.health.may_be_live(proxy.id) {
        return Err(AdminError::conflict(format!("{} is live; stop it first", proxy.name)));
    }
    editor.draft.map_mut().members.retain(|member| member.id != proxy.id);
    editor.record("member", None, format!("proxy {} was removed", proxy.name), Reason::asked());
    Ok(())
}

/// Proxies that come and go under new names would otherwise pile up, and each have a share of quotas.
pub fn forget_dead_proxies(editor: &mut Editor) {
    let health = editor.health;
    let is_gone = |proxy: &&Member| health.silence(proxy.id) > PROXY_PATIENCE;
    let gone: Vec<_> = editor.map().members_in(Role::Proxy).filter(is_gone).cloned().collect();
    for proxy in gone {
        editor.draft.map_mut().members.retain(|member| member.id != proxy.id);
        let what = format!("proxy {} was removed", proxy.name);
        editor.record("member", None, what, Reason::new("it has been silent for a day"));
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::meta::Report;

    use super::*;
    use crate::testing::Cluster;

    #[test]
    fn a_node_that_lost_its_disk_replaces_its_old_self_but_is_no_founder() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", None).unwrap();
        let old = cluster.map().members[0].clone();
        let new = Member { id: MemberId(9), pool: "other".into(), ..old.clone() };

        assert!(matches!(cluster.edit(|editor| admit(editor, &new)), Err(Advice::Deferred(_))));
        cluster.stop(&[1]);
        cluster.edit(|editor| admit(editor, &new)).unwrap();
        assert_eq!(cluster.replicas(0), [9, 2, 3]);
        assert!(!cluster.partition(0).founders.contains(&new.id));
        assert_eq!(cluster.map().member(new.id).unwrap().pool, old.pool);
        assert!(
            expulsion(cluster.map(), &old).is_some() && expulsion(cluster.map(), &new).is_none()
        );
    }

    #[test]
    fn an_empty_node_waits_while_its_old_self_is_needed_for_a_majority() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", None).unwrap();
        let new = Member { id: MemberId(9), ..cluster.node(1) };
        cluster.stop(&[1, 2]);
        let refusal = cluster.edit(|editor| admit(editor, &new));
        assert!(matches!(refusal, Err(Advice::Deferred(it)) if it.contains("of tenant shop")));
        cluster.restart(&[2]);
        cluster.edit(|editor| admit(editor, &new)).unwrap();
    }

    #[test]
    fn a_damaged_node_is_replaced_only_where_the_others_have_a_majority() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", None).unwrap();
        let new = Member { id: MemberId(9), ..cluster.node(1) };
        let damage = Damage { member: MemberId(1), reason: "log/1.raftlog is missing".into() };
        let renamed = Member { name: "another".into(), ..new.clone() };
        let refusal = cluster.edit(|editor| replace(editor, &renamed, &damage));
        assert!(matches!(refusal, Err(Advice::Duplicate(_))), "it is not let in as a new member");
        cluster.stop(&[1, 2]);
        let refusal = cluster.edit(|editor| replace(editor, &new, &damage));
        assert!(matches!(refusal, Err(Advice::Deferred(_))));
        cluster.restart(&[2]);
        cluster.edit(|editor| replace(editor, &new, &damage)).unwrap();
        assert_eq!(cluster.replicas(0), [9, 2, 3]);
        assert_eq!(cluster.events.last().unwrap().reason, damage.reason);
    }

    #[test]
    fn a_replica_that_does_not_vote_yet_makes_no_majority_for_a_replacement() {
        let mut cluster = Cluster::new("abcc");
        cluster.create("shop", None).unwrap();
        let (source, target) = if cluster.replicas(0).contains(&3) { (3, 4) } else { (4, 3) };
        cluster.stop(&[1, 2]);
        let start_move = |editor: &mut Editor| {
            let partition = &mut editor.draft.map_mut().tenants[0].partitions[0];
            partition.replicas = [1, 2, target].map(MemberId).into();
            partition.leaving = vec![MemberId(source)];
            Ok::<_, ()>(())
        };
        cluster.edit(start_move).unwrap();
        let copy = cluster.health().observed.replica(MemberId(source), cluster.partition(0).id);
        let replicas = vec![copy.unwrap().clone()];
        cluster.hear(Report {
            member: cluster.node(target),
            replicas,
            run: 1,
            ..Report::default()
        });

        let new = Member { id: MemberId(9), ..cluster.node(1) };
        let damage = Damage { member: MemberId(1), reason: String::new() };
        assert_eq!(cluster.health().survivors(&cluster.partition(0)).len(), 2);
        let refusal = cluster.edit(|editor| replace(editor, &new, &damage));
        assert!(matches!(refusal, Err(Advice::Deferred(_))));
    }

    #[test]
    fn members_that_are_named_by_their_addresses_can_swap_them() {
        let mut cluster = Cluster::new("ab");
        for (id, address) in [(1, "first:1"), (2, "second:1"), (1, "second:1"), (2, "first:1")] {
            let node = Member { name: address.into(), address: address.into(), ..cluster.node(id) };
            cluster.edit(|editor| admit(editor, &node)).unwrap();
        }
        let Member { name, address, .. } = cluster.node(1);
        assert_eq!([name, address], ["first:1", "second:1"]);

        let wiped = Member { id: MemberId(9), name: "second:1".into(), ..cluster.node(1) };
        cluster.edit(|editor| admit(editor, &wiped)).unwrap();
        assert_eq!(cluster.map().members.len(), 3, "its namesake is another node");
    }

    #[test]
    fn a_proxy_is_forgotten_after_a_day_of_silence() {
        let mut cluster = Cluster::new("a");
        let proxy = Member { id: MemberId(9), role: Role::Proxy.into(), ..cluster.node(1) };
        cluster.edit(|editor| admit(editor, &proxy)).unwrap();
        cluster.run_for(PROXY_PATIENCE);
        assert!(cluster.map().member(proxy.id).is_some());
        cluster.tick();
        assert!(cluster.map().member(proxy.id).is_none());
    }

    #[test]
    fn a_member_cannot_change_zones() {
        let cluster = Cluster::new("a");
        let moved = Member { zone: "b".into(), ..cluster.map().members[0].clone() };
        assert!(expulsion(cluster.map(), &moved).unwrap().contains("--zone a"));
    }
}
