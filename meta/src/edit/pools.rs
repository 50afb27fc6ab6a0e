//! Creating and deleting pools. Changing one is an operation: see `resize`.

use roost_api::AdminError;
use roost_proto::DEFAULT_POOL;
use roost_proto::cluster::{ClusterMap, Pool, Role};
use roost_proto::meta::Operation;
use roost_proto::meta::operation::Task;

use super::{Editor, Result, check_name};

const MAX_REPLICAS: u32 = 9;

pub fn find(map: &ClusterMap, name: &str) -> Result<Pool> {
    map.pools.iter().find(|pool| pool.name == name).cloned().ok_or_else(|| {
        AdminError::not_found(format!("there is no pool {name:?}; `roost pool create` makes one"))
    })
}

pub fn check_replicas(replicas: u32) -> Result<()> {
    let problem = || AdminError::invalid(format!("a pool has 1 to {MAX_REPLICAS} replicas"));
    (1..=MAX_REPLICAS).contains(&replicas).then_some(()).ok_or_else(problem)
}

pub fn create(editor: &mut Editor, name: &str, replicas: u32) -> Result<()> {
    check_name("pool", name)?;
    check_replicas(replicas)?;
    if find(editor.map(), name).is_ok() {
        return Err(AdminError::conflict(format!(
            "pool {name} exists; change it with `roost pool set`"
        )));
    }
    editor.draft.map_mut().pools.push(Pool { name: name.into(), replicas });
    Ok(())
}

pub fn set_rebalancing(editor: &mut Editor, name: &str, is_on: bool) {
    let manual = &mut editor.draft.control_mut().manual_pools;
    manual.retain(|pool| pool != name);
    manual.extend((!is_on).then(|| name.into()));
}

pub fn delete(editor: &mut Editor, name: &str) -> Result<()> {
    let map = editor.map();
    find(map, name)?;
    let needs_it = |operation: &&Operation| match &operation.task {
        Some(Task::Relocate(task)) => task.from_pool == name,
        Some(Task::Resize(task)) => task.pool == name,
        Some(Task::Drain(task)) => task.pool.as_deref() == Some(name),
        _ => false,
    };
    let problem = if name == DEFAULT_POOL {
        "is where tenants and nodes go unless they name another".into()
    } else if let Some(tenant) = map.tenants.iter().find(|tenant| tenant.pool == name) {
        format!("holds tenant {}; move it with `roost tenant set --pool`", tenant.name)
    } else if let Some(node) = map.members_in(Role::Node).find(|node| node.pool == name) {
        format!("has node {}; move it with `roost node set --pool`, or remove it", node.name)
    } else if let Some(operation) = editor.draft.control.operations.iter().find(needs_it) {
        format!("is needed until operation {} ends", operation.id)
    } else {
        set_rebalancing(editor, name, true);
        editor.draft.map_mut().pools.retain(|pool| pool.name != name);
        return Ok(());
    };
    Err(AdminError::conflict(format!("pool {name} was not deleted: it {problem}")))
}
