//! Carries out admin requests that change something, and returns once the change is in force.
//! One that takes time is in force once its operation has started.

use std::time::Duration;

use roost_api::{
    AdminError, CredentialChange, ErrorKind, FormatChange, LeaderChange, NewPool, NewTenant,
    NodeChange, PoolChange, Recovery, RecoveryReport, ReplicaMove, TableChange, TenantChange,
};
use roost_proto::GroupId;
use roost_proto::cluster::{Member, Partition, Role};
use roost_runtime::time::{Instant, timeout};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::credentials::first_hashes;
use super::execute::Answer;
use super::facts::Subject;
use super::record::Action;
use super::storage_limit::{self, StorageRules};
use crate::observed::Sight;
use crate::operations::drain::Then;
use crate::operations::{dismiss, drain, moves, recover, resize};
use crate::plan::{Planner, Result, Why, credentials, formats, leaders, members, pools, tenants};
use crate::state::Stored;
use crate::{Meta, operations};

const IN_FORCE_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    CreateTenant(NewTenant),
    Tenant(String, TenantChange),
    DeleteTenant(String),
    RecoverTenant(String, Recovery),
    Credential(String, String, CredentialChange),
    Revoke(String, String),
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
    Format(FormatChange),
}

fn node(planner: &Planner, name: &str) -> Result<Member> {
    members::find(planner.map(), &[Role::Node], name)
}

impl Change {
    fn action(&self) -> Action {
        let on_node = |name: &String, what| Action::on(Subject::Node(name.clone()), what);
        let on_pool = |name: &String, what| Action::on(Subject::Pool(name.clone()), what);
        match self {
            Self::CreateTenant(NewTenant { name, dry_run, .. }) => {
                Action::on_tenant(name, format!("create tenant {name}")).dry_run(*dry_run)
            }
            Self::Tenant(name, change) => {
                let split = change.partitions.map(|count| format!(", to have {count} partitions"));
                let what = format!("change tenant {name}{}", split.unwrap_or_default());
                Action::on_tenant(name, what).dry_run(change.dry_run)
            }
            Self::DeleteTenant(name) => Action::on_tenant(name, format!("delete tenant {name}")),
            Self::RecoverTenant(name, recovery) => {
                Action::on_tenant(name, format!("recover tenant {name}"))
                    .dry_run(recovery.confirmed.is_none())
            }
            Self::Credential(name, credential, change) => {
                Action::on_tenant(name, format!("set credential {credential} of {name}"))
                    .dry_run(change.dry_run)
            }
            Self::Revoke(name, credential) => {
                Action::on_tenant(name, format!("revoke credential {credential} of {name}"))
            }
            Self::Table(name, table, _) => {
                Action::on_tenant(name, format!("change table {table} of {name}"))
            }
            Self::MoveReplica(id, ReplicaMove { from, to }) => {
                let to = to.as_deref().unwrap_or("any node");
                Action::new(format!("move partition {id} from {from} to {to}"))
            }
            Self::Leader(id, LeaderChange { node }) => {
                Action::on(Subject::Partition(*id), format!("let {node} lead partition {id}"))
            }
            Self::DrainNode(name) => on_node(name, format!("drain node {name}")),
            Self::UndrainNode(name) => on_node(name, format!("undrain node {name}")),
            Self::Node(name, NodeChange { pool }) => {
                on_node(name, format!("move node {name} to pool {pool}"))
            }
            Self::RemoveNode(name) => on_node(name, format!("remove node {name}")),
            Self::RemoveMember(name) => Action::new(format!("remove member {name}")),
            Self::CreatePool(NewPool { name, .. }) => on_pool(name, format!("create pool {name}")),
            Self::Pool(name, _) => on_pool(name, format!("change pool {name}")),
            Self::DeletePool(name) => on_pool(name, format!("delete pool {name}")),
            Self::Cancel(id) => Action::new(format!("cancel operation {id}")),
            Self::Format(FormatChange { held: true }) => Action::new("hold the format".into()),
            Self::Format(FormatChange { held: false }) => Action::new("let the format rise".into()),
        }
    }
}

impl Meta {
    pub(super) async fn carry_out(&self, change: &Change) -> Answer {
        let action = change.action();
        match change {
            Change::CreateTenant(new) => self.create_tenant(action, new).await,
            Change::Tenant(name, change) => self.change_tenant(action, name, change).await,
            Change::DeleteTenant(name) => {
                self.enforce(action, |planner| tenants::delete(planner, name)).await?;
                Ok(json!({ "deleted": name }))
            }
            Change::RecoverTenant(name, request) => {
                self.recover_tenant(action, name, request).await
            }
            Change::Credential(name, credential, change) => {
                let password = self.hash(name, change.password.as_deref()).await;
                let edit =
                    |it: &mut Planner| credentials::set(it, name, credential, change, password?);
                Ok(json!(self.enforce(action, edit).await?.1))
            }
            Change::Revoke(name, credential) => {
                self.enforce(action, |it| credentials::revoke(it, name, credential)).await?;
                Ok(json!({ "revoked": credential }))
            }
            Change::Table(name, table, change) => {
                let edit = |it: &mut Planner| {
                    tenants::change_table(it.draft.map_mut(), name, table, change)
                };
                self.show(&self.enforce(action, edit).await?.0, name)
            }
            Change::MoveReplica(id, ReplicaMove { from, to }) => {
                self.start_operation(action, |planner| {
                    let at = planner.find_partition(GroupId(*id))?;
                    let from = node(planner, from)?.id;
                    let to = to.as_ref().map(|to| node(planner, to)).transpose()?;
                    planner.note_placement(at.partition.id);
                    moves::queue(planner, &at, from, to.map(|to| to.id), Why::asked())
                })
                .await
            }
            Change::Leader(id, change) => {
                self.change_leader(action, GroupId(*id), &change.node).await
            }
            Change::DrainNode(name) => self.drain(action, name, Then::Stay).await,
            Change::Node(name, change) => {
                self.drain(action, name, Then::Join(change.pool.clone())).await
            }
            Change::RemoveNode(name) => self.drain(action, name, Then::Remove).await,
            Change::UndrainNode(name) => {
                self.enforce(action, |it| drain::undrain(it, &node(it, name)?)).await?;
                Ok(json!({ "undrained": name }))
            }
            Change::RemoveMember(name) => self.remove_member(action, name).await,
            Change::CreatePool(NewPool { name, replicas }) => {
                self.enforce(action, |planner| pools::create(planner, name, *replicas)).await?;
                Ok(json!({ "created": name }))
            }
            Change::Pool(name, change) => {
                let edit = self.enforce(action, |planner| {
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
                self.enforce(action, |planner| pools::delete(planner, name)).await?;
                Ok(json!({ "deleted": name }))
            }
            Change::Cancel(id) => {
                let cancel = |it: &mut Planner| operations::cancel(it, *id, Why::asked());
                self.start_operation(action, |it| cancel(it).map(|()| *id)).await
            }
            Change::Format(FormatChange { held }) => {
                let edit = self.enforce(action, |planner| {
                    formats::hold(planner, *held);
                    Ok(())
                });
                Ok(json!(super::status::format(&edit.await?.0.map)))
            }
        }
    }

    async fn create_tenant(&self, action: Action, new: &NewTenant) -> Answer {
        let hashes = first_hashes(new).await;
        let (stored, ()) =
            self.enforce(action, |it| tenants::create(it, new, Some(hashes?))).await?;
        let tenant = tenants::find(&stored.map, &new.name)?;
        let is_ready = |sight: Sight, partition: &Partition| {
            let mut live = partition.replicas.iter().filter(|&&node| sight.may_be_live(node));
            sight
                .leader(partition)
                .is_some_and(|(_, leader)| live.all(|it| leader.caught_up.contains(it)))
        };
        let are_ready = |sight: Sight| tenant.partitions.iter().all(|it| is_ready(sight, it));
        if !new.dry_run {
            self.wait_until("its partitions have not all elected a leader", are_ready).await?;
        }
        self.show(&stored, &new.name)
    }

    async fn change_tenant(&self, action: Action, name: &str, change: &TenantChange) -> Answer {
        let asked = Instant::now();
        let password = self.hash(name, change.password.as_deref()).await;
        self.wait_for_size(name, change, asked).await;
        let edit = |planner: &mut Planner| {
            let before = StorageRules::of(tenants::find(planner.map(), name)?);
            tenants::change(planner, name, change, password?)?;
            if change.confirmed {
                return Ok(());
            }
            storage_limit::check(before, tenants::find(planner.map(), name)?, planner.sight, asked)
        };
        self.show(&self.enforce(action, edit).await?.0, name)
    }

    async fn recover_tenant(&self, action: Action, name: &str, request: &Recovery) -> Answer {
        let recovery = self.enforce(action, |planner| {
            let tenant = tenants::find(planner.map(), name)?.clone();
            recover::start(planner, &tenant, request)
        });
        let (_, (partitions, operation)) = recovery.await?;
        Ok(json!(RecoveryReport { tenant: name.into(), partitions, operation }))
    }

    async fn change_leader(&self, action: Action, id: GroupId, name: &str) -> Answer {
        let change = self.enforce(action, |planner| {
            let at = planner.find_partition(id)?;
            let node = node(planner, name)?.id;
            planner.note_placement(id);
            leaders::prefer(planner, &at, node, Why::asked()).map(|()| (at.partition, node))
        });
        let (_, (partition, node)) = change.await?;
        let leads =
            |sight: Sight| sight.leader(&partition).is_some_and(|(leader, _)| leader == node);
        self.wait_until("the node does not lead", leads).await?;
        Ok(json!({ "leader": name }))
    }

    async fn drain(&self, action: Action, name: &str, then: Then) -> Answer {
        self.start_operation(action, |planner| {
            let node = node(planner, name)?;
            let removes = matches!(then, Then::Remove);
            let operation = drain::start(planner, &node, then, Why::asked())?;
            if removes {
                members::expect_own_process(planner, &node)?;
            }
            Ok(operation)
        })
        .await
    }

    /// Answers with the operation, or with null for a proxy, which goes at once.
    async fn remove_member(&self, action: Action, name: &str) -> Answer {
        let removal = self.enforce(action, |planner| {
            let member = members::find(planner.map(), &[Role::Meta, Role::Proxy], name)?;
            match member.role() {
                Role::Meta => {
                    let operation = dismiss::start(planner, &member, Why::asked())?;
                    members::expect_own_process(planner, &member).map(|()| Some(operation))
                }
                _ => members::remove_proxy(planner, &member).map(|()| None),
            }
        });
        let (stored, id) = removal.await?;
        id.map_or(Ok(Value::Null), |id| self.show_operation(&stored, id))
    }

    async fn start_operation(
        &self,
        action: Action,
        start: impl FnOnce(&mut Planner) -> Result<u64>,
    ) -> Answer {
        let (stored, id) = self.enforce(action, start).await?;
        self.show_operation(&stored, id)
    }

    /// Commits a change, and waits until every live node and proxy acts on it.
    async fn enforce<T>(
        &self,
        action: Action,
        edit: impl FnOnce(&mut Planner) -> Result<T>,
    ) -> Result<(Stored, T)> {
        let is_dry_run = action.is_dry_run;
        let (draft, outcome) = self.change_on_record(action, edit).await?;
        let (map, ledger) = (draft.map, draft.ledger);
        let is_in_force = |sight: Sight| {
            let mut members = map.members.iter().filter(|member| member.role() != Role::Meta);
            members.all(|it| {
                sight.observed.version_in_force(it.id) >= map.version || !sight.may_be_live(it.id)
            })
        };
        if !is_dry_run {
            self.wait_until("some nodes or proxies have not taken it up", is_in_force).await?;
        }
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
