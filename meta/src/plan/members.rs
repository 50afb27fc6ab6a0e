//! Letting members in and out.

use std::time::Duration;

use roost_api::AdminError;
use roost_proto::cluster::{ClusterMap, Member, Partition, Pool, Role};
use roost_proto::meta::Damage;
use roost_proto::meta::heartbeat_reply::Advice;
use roost_proto::meta::operation::Task;
use roost_proto::{DEFAULT_POOL, MemberId};

use super::{Planner, Why, formats};
use crate::observed::SUSPECT_AFTER;
use crate::operations::losses;

const PROXY_PATIENCE: Duration = Duration::from_secs(86_400);

/// Why the member must exit, in words that follow the name of its directory.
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
pub fn admit(planner: &mut Planner, member: &Member) -> Result<(), Advice> {
    if let Some(reason) = formats::mismatch(planner.map(), &member.release) {
        return Err(Advice::Expelled(reason));
    }
    let mut member = member.clone();
    let known = planner.map().member(member.id).cloned();
    let is_namesake = |other: &&Member| {
        other.id != member.id && (other.role, &other.name) == (member.role, &member.name)
    };
    let mut namesake = planner.map().members.iter().find(is_namesake).cloned();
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
        if planner.sight.may_be_live(old.id) {
            return Err(Advice::Deferred(format!("a live member is already named {}", old.name)));
        }
        if let Some(partition) = needed_for(planner, old.id) {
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
        inherit(planner, old.id, member.id);
        retire(planner, old.id);
        planner.record("member", None, what, Why::new("it replaces a silent member of that name"));
    } else if known.is_none() {
        planner.record("member", None, what, Why::new("it was started"));
    }
    if let Some(old) = known.or(namesake) {
        member.pool = old.pool;
    }
    let map = planner.draft.map_mut();
    if member.role() == Role::Node && map.pools.iter().all(|pool| pool.name != member.pool) {
        let default = map.pools.iter().find(|pool| pool.name == DEFAULT_POOL);
        map.pools.push(Pool {
            name: member.pool.clone(),
            replicas: default.map_or(3, |pool| pool.replicas),
        });
    }
    map.members.retain(|other| other.id != member.id);
    map.members.push(member);
    map.members.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
    Ok(())
}

/// Admits a newcomer in the place of a member that has given its directory up. It empties that once
/// it is admitted, so the others must be able to go on without what is there.
pub fn replace(planner: &mut Planner, member: &Member, damage: &Damage) -> Result<(), Advice> {
    let mut member = member.clone();
    if let Some(old) = planner.map().member(damage.member).cloned() {
        // Either the applicant was that a moment ago, or it is a clone.
        if planner.sight.is_live(old.id) {
            return Err(Advice::Duplicate(old.address));
        }
        if let Some(partition) = held_by(planner, old.id, |it| it.replicas.len() < 3) {
            return Err(Advice::Expelled(format!(
                "holds {partition}, which has too few replicas to rebuild it from. Start once with \
                 --accept-data-loss to go on with what is left, or run `roost tenant recover`"
            )));
        }
        if let Some(partition) = needed_for(planner, old.id) {
            return Err(Advice::Deferred(format!(
                "{partition} has no live majority without {}; start its other nodes. If they are \
                 lost or damaged too, see Damage in docs/operations.md",
                old.name
            )));
        }
        // It is as the namesake that it takes the old one's place. It may rename itself afterwards.
        member.name = old.name;
    }
    admit(planner, &member)?;
    let what = format!("{} {} is rebuilt under a new id", member.role().name(), member.name);
    planner.record("damage", None, what, Why::new(&damage.reason));
    Ok(())
}

/// A node that seems to have lost its disk may only have been given the wrong directory.
fn needed_for(planner: &Planner, node: MemberId) -> Option<String> {
    held_by(planner, node, |partition| {
        let survivors = losses::survivors(planner.sight, partition);
        // One that fell silent together with the node may not be suspected yet.
        let is_fresh =
            |node| planner.sight.observed.silence(node, planner.sight.now) < SUSPECT_AFTER / 2;
        let working = survivors.iter().filter(|(node, it)| it.failure.is_none() && is_fresh(*node));
        let working = Vec::from_iter(working.map(|(node, _)| *node));
        // During a move, a replica that does not vote yet may lack what is committed.
        let voters = survivors.first().map_or(&[][..], |(_, latest)| &latest.voters);
        let voting = voters.iter().filter(|voter| working.contains(voter));
        working.len() * 2 <= partition.replicas.len() || voting.count() * 2 <= voters.len()
    })
}

/// The first of the node's partitions that `is_wanted`, for people.
fn held_by(
    planner: &Planner,
    node: MemberId,
    is_wanted: impl Fn(&Partition) -> bool,
) -> Option<String> {
    let (tenant, partition) = planner.map().partitions().find(|(_, partition)| {
        partition.holders().any(|holder| holder == node) && is_wanted(partition)
    })?;
    Some(format!("partition {} of tenant {}", partition.id, tenant.name))
}

/// Removing one role of a `roost serve` would stop the others, at every start.
pub fn expect_own_process(planner: &Planner, member: &Member) -> super::Result<()> {
    if planner.sight.is_live(member.id) && planner.sight.observed.shares_process(member.id) {
        return Err(AdminError::conflict(format!(
            "{} is a part of a `roost serve`; stop that first, and run the roles that stay as \
             processes of their own",
            member.name
        )));
    }
    Ok(())
}

/// Founders stay as they are: the heir has nothing to found a partition from.
fn inherit(planner: &mut Planner, old: MemberId, heir: MemberId) {
    let replace = |id: &mut MemberId| *id = if *id == old { heir } else { *id };
    for partition in planner.draft.map_mut().tenants.iter_mut().flat_map(|it| &mut it.partitions) {
        partition.replicas.iter_mut().chain(&mut partition.leaving).for_each(replace);
    }
    let ledger = planner.draft.ledger_mut();
    ledger.draining.iter_mut().for_each(replace);
    for operation in &mut ledger.operations {
        match &mut operation.task {
            Some(Task::Move(task)) => task.from.iter_mut().chain(&mut task.to).for_each(replace),
            Some(Task::Drain(task)) => replace(&mut task.node),
            _ => {}
        }
    }
}

/// It may never return.
pub fn retire(planner: &mut Planner, member: MemberId) {
    let map = planner.draft.map_mut();
    map.members.retain(|other| other.id != member);
    map.removals.retain(|removal| removal.node != member);
    map.retired.push(member);
    let ledger = planner.draft.ledger_mut();
    ledger.draining.retain(|&node| node != member);
    ledger.spared.retain(|&node| node != member);
    planner.forget_fleet();
}

/// A proxy holds nothing, so it may join again.
pub fn remove_proxy(planner: &mut Planner, proxy: &Member) -> super::Result<()> {
    if planner.sight.may_be_live(proxy.id) {
        return Err(AdminError::conflict(format!("{} is live; stop it first", proxy.name)));
    }
    planner.draft.map_mut().members.retain(|member| member.id != proxy.id);
    planner.record("member", None, format!("proxy {} was removed", proxy.name), Why::asked());
    Ok(())
}

/// Proxies that come and go under new names would otherwise pile up, and each have a share of quotas.
pub fn forget_dead_proxies(planner: &mut Planner) {
    let sight = planner.sight;
    let is_gone = |proxy: &&Member| sight.observed.silence(proxy.id, sight.now) > PROXY_PATIENCE;
    let gone: Vec<_> = planner.map().members_in(Role::Proxy).filter(is_gone).cloned().collect();
    for proxy in gone {
        planner.draft.map_mut().members.retain(|member| member.id != proxy.id);
        let what = format!("proxy {} was removed", proxy.name);
        planner.record("member", None, what, Why::new("it has been silent for a day"));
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

        assert!(matches!(cluster.edit(|planner| admit(planner, &new)), Err(Advice::Deferred(_))));
        cluster.stop(&[1]);
        cluster.edit(|planner| admit(planner, &new)).unwrap();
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
        let refusal = cluster.edit(|planner| admit(planner, &new));
        assert!(matches!(refusal, Err(Advice::Deferred(it)) if it.contains("of tenant shop")));
        cluster.restart(&[2]);
        cluster.edit(|planner| admit(planner, &new)).unwrap();
    }

    #[test]
    fn a_damaged_node_is_replaced_only_where_the_others_have_a_majority() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", None).unwrap();
        let new = Member { id: MemberId(9), ..cluster.node(1) };
        let damage = Damage { member: MemberId(1), reason: "log/1.raftlog is missing".into() };
        let renamed = Member { name: "another".into(), ..new.clone() };
        let refusal = cluster.edit(|planner| replace(planner, &renamed, &damage));
        assert!(matches!(refusal, Err(Advice::Duplicate(_))), "it is not let in as a stranger");
        cluster.stop(&[1, 2]);
        let refusal = cluster.edit(|planner| replace(planner, &new, &damage));
        assert!(matches!(refusal, Err(Advice::Deferred(_))));
        cluster.restart(&[2]);
        cluster.edit(|planner| replace(planner, &new, &damage)).unwrap();
        assert_eq!(cluster.replicas(0), [9, 2, 3]);
        assert_eq!(cluster.events.last().unwrap().reason, damage.reason);
    }

    #[test]
    fn a_replica_that_does_not_vote_yet_makes_no_majority_for_a_replacement() {
        let mut cluster = Cluster::new("abcc");
        cluster.create("shop", None).unwrap();
        let (source, target) = if cluster.replicas(0).contains(&3) { (3, 4) } else { (4, 3) };
        cluster.stop(&[1, 2]);
        let start_move = |planner: &mut Planner| {
            let partition = &mut planner.draft.map_mut().tenants[0].partitions[0];
            partition.replicas = [1, 2, target].map(MemberId).into();
            partition.leaving = vec![MemberId(source)];
            Ok::<_, ()>(())
        };
        cluster.edit(start_move).unwrap();
        let copy = cluster.sight().observed.replica(MemberId(source), cluster.partition(0).id);
        let replicas = vec![copy.unwrap().clone()];
        cluster.hear(Report {
            member: cluster.node(target),
            replicas,
            run: 1,
            ..Report::default()
        });

        let new = Member { id: MemberId(9), ..cluster.node(1) };
        let damage = Damage { member: MemberId(1), reason: String::new() };
        assert_eq!(losses::survivors(cluster.sight(), &cluster.partition(0)).len(), 2);
        let refusal = cluster.edit(|planner| replace(planner, &new, &damage));
        assert!(matches!(refusal, Err(Advice::Deferred(_))));
    }

    #[test]
    fn members_that_are_named_by_their_addresses_can_swap_them() {
        let mut cluster = Cluster::new("ab");
        for (id, address) in [(1, "first:1"), (2, "second:1"), (1, "second:1"), (2, "first:1")] {
            let node = Member { name: address.into(), address: address.into(), ..cluster.node(id) };
            cluster.edit(|planner| admit(planner, &node)).unwrap();
        }
        let Member { name, address, .. } = cluster.node(1);
        assert_eq!([name, address], ["first:1", "second:1"]);

        let wiped = Member { id: MemberId(9), name: "second:1".into(), ..cluster.node(1) };
        cluster.edit(|planner| admit(planner, &wiped)).unwrap();
        assert_eq!(cluster.map().members.len(), 3, "its namesake is another node");
    }

    #[test]
    fn a_proxy_is_forgotten_after_a_day_of_silence() {
        let mut cluster = Cluster::new("a");
        let proxy = Member { id: MemberId(9), role: Role::Proxy.into(), ..cluster.node(1) };
        cluster.edit(|planner| admit(planner, &proxy)).unwrap();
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
