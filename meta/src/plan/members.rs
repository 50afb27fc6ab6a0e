//! Letting members in.

use roost_proto::DEFAULT_POOL;
use roost_proto::cluster::{ClusterMap, Member, Pool, Role};
use roost_proto::meta::guidance::Advice;

use super::Liveness;

/// Why the member must exit, in words that follow the name of its directory.
pub fn expulsion(map: &ClusterMap, member: &Member) -> Option<String> {
    if map.retired.contains(&member.id) {
        return Some(
            "belongs to a member that has been replaced; start with an empty --dir".into(),
        );
    }
    let known = map.member(member.id)?;
    ((&known.zone, &known.pool) != (&member.zone, &member.pool)).then(|| {
        let pool =
            if known.pool.is_empty() { String::new() } else { format!(" --pool {}", known.pool) };
        format!(
            "joined with --zone {}{pool}; start it with the same, or with an empty --dir",
            known.zone
        )
    })
}

/// Adds a member, or updates its name and address. A newcomer with the name of a silent member
/// is that member without its disk: it takes over its replicas, under its own new id.
pub fn admit(map: &mut ClusterMap, member: &Member, is_live: Liveness) -> Result<(), Advice> {
    let is_namesake = |other: &&Member| {
        other.id != member.id && (other.role, &other.name) == (member.role, &member.name)
    };
    if let Some(old) = map.members.iter().find(is_namesake).cloned() {
        let same_place = (&old.zone, &old.pool) == (&member.zone, &member.pool);
        if !same_place || map.member(member.id).is_some() {
            return Err(Advice::Expelled(format!(
                "cannot take the name {}; choose another --name",
                old.name
            )));
        }
        if is_live(old.id) {
            return Err(Advice::Deferred(format!("a live member is already named {}", old.name)));
        }
        map.members.retain(|other| other.id != old.id);
        map.removals.retain(|removal| removal.node != old.id);
        map.retired.push(old.id);
        let partitions = map.tenants.iter_mut().flat_map(|tenant| &mut tenant.partitions);
        for replica in partitions.flat_map(|partition| &mut partition.replicas) {
            if *replica == old.id {
                *replica = member.id;
            }
        }
    }
    if member.role() == Role::Node && map.pools.iter().all(|pool| pool.name != member.pool) {
        let default = map.pools.iter().find(|pool| pool.name == DEFAULT_POOL);
        map.pools.push(Pool {
            name: member.pool.clone(),
            replicas: default.map_or(3, |pool| pool.replicas),
        });
    }
    map.members.retain(|other| other.id != member.id);
    map.members.push(member.clone());
    map.members.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use roost_proto::MemberId;

    use super::*;
    use crate::plan::{cluster, tenants};
    use roost_admin::NewTenant;

    #[test]
    fn a_node_that_lost_its_disk_replaces_its_old_self_but_is_no_founder() {
        let mut map = cluster(&["a", "b", "c"]);
        let tenant = NewTenant { name: "shop".into(), ..NewTenant::default() };
        tenants::create(&mut map, &tenant, None, &|_| true).unwrap();
        let old = map.members[0].clone();
        let new = Member { id: MemberId(9), ..old.clone() };

        assert!(matches!(admit(&mut map, &new, &|_| true), Err(Advice::Deferred(_))));
        admit(&mut map, &new, &|id| id != old.id).unwrap();
        let partition = &map.tenants[0].partitions[0];
        assert!(partition.replicas.contains(&new.id) && !partition.replicas.contains(&old.id));
        assert!(!partition.founders.contains(&new.id));
        assert!(expulsion(&map, &old).is_some() && expulsion(&map, &new).is_none());
    }

    #[test]
    fn a_member_cannot_change_zones() {
        let map = cluster(&["a"]);
        let moved = Member { zone: "b".into(), ..map.members[0].clone() };
        assert!(expulsion(&map, &moved).unwrap().contains("--zone a"));
    }
}
