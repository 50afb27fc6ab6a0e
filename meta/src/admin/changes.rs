//! Carries out admin requests that change something, and returns once the change is in force.
//! One that takes time is in force once its operation has started.

use std::time::{Duration, Instant};

use roost_admin::{
    AdminError, ErrorKind, LeaderChange, NewPool, NewTenant, NodeChange, PoolChange, Recovery,
    RecoveryReport, ReplicaMove, TableChange, TenantChange,
};
use roost_proto::cluster::{Member, Partition, Role};
use roost_proto::{GroupId, password};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::execute::Answer;
use crate::Meta;
use crate::observed::Sight;
use crate::operations::drain::{self, Then};
use crate::operations::{self, dismiss, moves, recover, resize};
use crate::plan::{Planner, Result, Why, leaders, members, pools, tenants};
use crate::state::Stored;

const IN_FORCE_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    CreateTenant(NewTenant),
    Tenant(String, TenantChange),
    DeleteTenant(String),
    RecoverTenant(String, Recovery),
    Table(String, String, TableChange),
    MoveReplica(u64, ReplicaMove),
    Leader(u64, LeaderChange),
    DrainNode(String),
    UndrainNode(String),
    Node(String, NodeChange),
    RemoveNode(String),
    RemoveMember(String),
    CreatePool(NewPool),
    Pool(String, PoolChange),
    DeletePool(String),
    Cancel(u64),
}

fn node(planner: &Planner, name: &str) -> Result<Member> {
    members::find(planner.map(), &[Role::Node], name)
}

impl Meta {
    pub(super) async fn carry_out(&self, change: &Change) -> Answer {
        match change {
            Change::CreateTenant(new) => self.create_tenant(new).await,
            Change::Tenant(name, change) => {
                let hash = match &change.password {
                    Some(password) => Some(hash(password).await?),
                    None => None,
                };
                self.show(
                    &self.enforce(|it| tenants::change(it, name, change, hash)).await?.0,
                    name,
                )
            }
            Change::DeleteTenant(name) => {
                self.enforce(|planner| tenants::delete(planner, name)).await?;
                Ok(json!({ "deleted": name }))
            }
            Change::RecoverTenant(name, request) => self.recover_tenant(name, request).await,
            Change::Table(name, table, change) => {
                let edit = |it: &mut Planner| {
                    tenants::change_table(it.draft.map_mut(), name, table, change)
                };
                self.show(&self.enforce(edit).await?.0, name)
            }
            Change::MoveReplica(id, ReplicaMove { from, to }) => {
                self.start_operation(|planner| {
                    let (at, from) =
                        (planner.find_partition(GroupId(*id))?, node(planner, from)?.id);
                    let to = to.as_ref().map(|to| node(planner, to)).transpose()?;
                    planner.note_placement(at.partition.id);
                    moves::queue(planner, &at, from, to.map(|to| to.id), Why::asked())
                })
                .await
            }
            Change::Leader(id, change) => self.change_leader(GroupId(*id), &change.node).await,
            Change::DrainNode(name) => self.drain(name, Then::Stay).await,
            Change::Node(name, change) => self.drain(name, Then::Join(change.pool.clone())).await,
            Change::RemoveNode(name) => self.drain(name, Then::Remove).await,
            Change::UndrainNode(name) => {
                self.enforce(|planner| drain::undrain(planner, &node(planner, name)?)).await?;
                Ok(json!({ "undrained": name }))
            }
            Change::RemoveMember(name) => self.remove_member(name).await,
            Change::CreatePool(NewPool { name, replicas }) => {
                self.enforce(|planner| pools::create(planner, name, *replicas)).await?;
                Ok(json!({ "created": name }))
            }
            Change::Pool(name, change) => {
                let edit = self.enforce(|planner| {
                    change
                        .rebalance
                        .map_or(Ok(()), |is_on| pools::set_rebalancing(planner, name, is_on))?;
                    pools::find(planner.map(), name)?;
                    change
                        .replicas
                        .map(|count| resize::start(planner, name, count, Why::asked()))
                        .transpose()
                });
                let (stored, id) = edit.await?;
                id.map_or(Ok(Value::Null), |id| self.show_operation(&stored, id))
            }
            Change::DeletePool(name) => {
                self.enforce(|planner| pools::delete(planner, name)).await?;
                Ok(json!({ "deleted": name }))
            }
            Change::Cancel(id) => {
                self.start_operation(|it| operations::cancel(it, *id, Why::asked()).map(|()| *id))
                    .await
            }
        }
    }

    async fn create_tenant(&self, new: &NewTenant) -> Answer {
        let hash = hash(&new.password).await?;
        let (stored, ()) =
            self.enforce(|planner| tenants::create(planner, new, Some(hash))).await?;
        let tenant = tenants::find(&stored.map, &new.name)?;
        let is_ready = |sight: Sight, partition: &Partition| {
            let mut live = partition.replicas.iter().filter(|&&node| sight.may_be_live(node));
            sight
                .leader(partition)
                .is_some_and(|(_, leader)| live.all(|it| leader.caught_up.contains(it)))
        };
        let are_ready = |sight: Sight| tenant.partitions.iter().all(|it| is_ready(sight, it));
        self.wait_until("its partitions have not all elected a leader", are_ready).await?;
        self.show(&stored, &new.name)
    }

    async fn recover_tenant(&self, name: &str, request: &Recovery) -> Answer {
        let recovery = self.enforce(|planner| {
            let tenant = tenants::find(planner.map(), name)?.clone();
            recover::start(planner, &tenant, request)
        });
        let (_, (partitions, operation)) = recovery.await?;
        Ok(json!(RecoveryReport { tenant: name.into(), partitions, operation }))
    }

    async fn change_leader(&self, id: GroupId, name: &str) -> Answer {
        let change = self.enforce(|planner| {
            let (at, node) = (planner.find_partition(id)?, node(planner, name)?.id);
            planner.note_placement(id);
            leaders::prefer(planner, &at, node, Why::asked()).map(|()| (at.partition, node))
        });
        let (_, (partition, node)) = change.await?;
        let leads =
            |sight: Sight| sight.leader(&partition).is_some_and(|(leader, _)| leader == node);
        self.wait_until("the node does not lead", leads).await?;
        Ok(json!({ "leader": name }))
    }

    async fn drain(&self, name: &str, then: Then) -> Answer {
        self.start_operation(|planner| {
            drain::start(planner, &node(planner, name)?, then, Why::asked())
        })
        .await
    }

    /// Answers with the operation, or with null for a proxy, which goes at once.
    async fn remove_member(&self, name: &str) -> Answer {
        let removal = self.enforce(|planner| {
            let member = members::find(planner.map(), &[Role::Meta, Role::Proxy], name)?;
            match member.role() {
                Role::Meta => dismiss::start(planner, &member, Why::asked()).map(Some),
                _ => members::remove_proxy(planner, &member).map(|()| None),
            }
        });
        let (stored, id) = removal.await?;
        id.map_or(Ok(Value::Null), |id| self.show_operation(&stored, id))
    }

    async fn start_operation(&self, start: impl FnOnce(&mut Planner) -> Result<u64>) -> Answer {
        let (stored, id) = self.enforce(start).await?;
        self.show_operation(&stored, id)
    }

    /// Commits a change, and waits until every live node and proxy acts on it.
    async fn enforce<T>(
        &self,
        edit: impl FnOnce(&mut Planner) -> Result<T>,
    ) -> Result<(Stored, T)> {
        let (draft, outcome) = self.change(edit).await?;
        let (map, ledger) = (draft.map, draft.ledger);
        self.wait_until("some nodes or proxies have not taken it up", |sight| {
            let mut members = map.members.iter().filter(|member| member.role() != Role::Meta);
            members.all(|it| {
                sight.observed.version_in_force(it.id) >= map.version || !sight.may_be_live(it.id)
            })
        })
        .await?;
        Ok((Stored { map, ledger, ..Stored::default() }, outcome))
    }

    async fn wait_until(&self, otherwise: &str, condition: impl Fn(Sight) -> bool) -> Result<()> {
        // Heartbeats keep coming, this member's own too, so the passing of time is noticed as well.
        let mut observed = self.observed.subscribe();
        let waiting =
            observed.wait_for(|observed| condition(Sight { observed, now: Instant::now() }));
        timeout(IN_FORCE_PATIENCE, waiting).await.map(drop).map_err(|_| {
            let message = format!("the change is stored, but {otherwise} yet; see `roost status`");
            AdminError::new(ErrorKind::Undecided, message)
        })
    }
}

async fn hash(text: &str) -> Result<String> {
    if text.is_empty() || text.len() > password::MAX_BYTES {
        return Err(AdminError::invalid(format!(
            "a password has 1 to {} bytes",
            password::MAX_BYTES
        )));
    }
    Ok(password::hash(text.into()).await)
}
