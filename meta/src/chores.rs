//! What a meta member does by itself. When nothing happens, none of it looks at any tenant.

use std::sync::Arc;
use std::time::{Duration, Instant};

use roost_admin::NewTenant;
use roost_proto::DEFAULT_TENANT;
use roost_proto::cluster::Role;
use tokio::time::sleep;

use crate::allowances::{Allocator, Grants};
use crate::observed::Sight;
use crate::state::Draft;
use crate::{Meta, plan};

const CHORE_INTERVAL: Duration = Duration::from_millis(100);
const TIDY_INTERVAL: Duration = Duration::from_secs(2);

impl Meta {
    pub(crate) async fn tidy_up(self: Arc<Self>) {
        let mut version = 0;
        loop {
            sleep(TIDY_INTERVAL).await;
            self.machine.save().await;
            let map = self.map();
            if std::mem::replace(&mut version, map.version) != map.version {
                self.observed.send_modify(|observed| observed.forget(&map, Instant::now()));
            }
        }
    }

    /// Apart from the other chores, so that it never waits for a commit.
    pub(crate) async fn allocate(self: Arc<Self>) {
        loop {
            sleep(CHORE_INTERVAL).await;
            let Some(term) = self.group.leading_term() else { continue };
            let mut allocator = Allocator::new(fastrand::u64(1 << 32..1 << 63), Instant::now());
            while self.group.leading_term() == Some(term) {
                let is_changed =
                    allocator.update(&self.map(), &self.observed.borrow(), Instant::now());
                if !self.group.holds_lease(term) {
                    self.grants.send_modify(Grants::clear);
                } else if is_changed || self.grants.borrow().len() != allocator.grants.len() {
                    self.grants.send_replace(allocator.grants.clone());
                }
                sleep(CHORE_INTERVAL).await;
            }
            self.grants.send_modify(Grants::clear);
        }
    }

    pub(crate) async fn do_chores(self: Arc<Self>) {
        loop {
            sleep(CHORE_INTERVAL).await;
            if self.group.leading_term().is_none() {
                continue;
            }
            let map = self.map();
            let metas: Vec<_> = map.members_in(Role::Meta).map(|member| member.id).collect();
            if !metas.is_empty() {
                self.group.move_toward(&metas).await;
            }
            if map.wants_default_tenant {
                let _ = self.change(create_default_tenant).await;
            }
            let is_done = |node, version| self.observed.borrow().version_in_force(node) >= version;
            if map.removals.iter().any(|removal| is_done(removal.node, removal.version)) {
                let forget = |draft: &mut Draft, sight: Sight| {
                    let removals = &mut draft.map_mut().removals;
                    removals.retain(|it| sight.observed.version_in_force(it.node) < it.version);
                    Ok::<_, ()>(())
                };
                let _ = self.change(forget).await;
            }
        }
    }
}

fn create_default_tenant(draft: &mut Draft, sight: Sight) -> Result<(), ()> {
    let map = draft.map_mut();
    if std::mem::take(&mut map.wants_default_tenant) && map.tenant_named(DEFAULT_TENANT).is_none() {
        let tenant = NewTenant { name: DEFAULT_TENANT.into(), ..NewTenant::default() };
        plan::tenants::create(map, &tenant, None, &|id| sight.may_be_live(id)).map_err(drop)?;
    }
    Ok(())
}
