//! Carries out admin requests on the leader, and returns once a change is in force.

use std::sync::Arc;
use std::time::{Duration, Instant};

use roost_proto::cluster::{ClusterMap, Role};
use roost_proto::meta::Json;
use roost_proto::meta::meta_client::MetaClient;
use roost_proto::net::MAX_MESSAGE_BYTES;
use roost_proto::{MemberId, password};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::status::Picture;
use crate::Meta;
use crate::meta::ChangeError;
use crate::observed::Observed;
use crate::plan::{Liveness, tenants};
use roost_admin::{AdminError, ErrorKind, NewTenant, TableChange, TenantChange};

/// Long enough for an election or two.
const LEADER_PATIENCE: Duration = Duration::from_secs(5);
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
const IN_FORCE_PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Serialize, Deserialize)]
pub enum AdminRequest {
    Status,
    ListTenants,
    ShowTenant(String),
    HotKeys(String),
    CreateTenant(NewTenant),
    ChangeTenant(String, TenantChange),
    DeleteTenant(String),
    ChangeTable(String, String, TableChange),
    Check(String),
}

type Answer = Result<Value, AdminError>;

fn no_leader() -> AdminError {
    let message =
        "the meta group has no leader, so nothing was changed; start a majority of its members";
    AdminError::new(ErrorKind::Unavailable, message)
}

fn undecided() -> AdminError {
    let message = "the meta leader was lost during the request, so it may or may not have been carried out; \
                   look, and repeat it if need be";
    AdminError::new(ErrorKind::Undecided, message)
}

impl Meta {
    pub(super) async fn execute(&self, request: AdminRequest) -> Answer {
        if !matches!(request, AdminRequest::Status) {
            return self.execute_on_leader(&request).await;
        }
        // Status matters most when things are broken, so it does without a leader if it must.
        match timeout(STATUS_PATIENCE, self.execute_on_leader(&request)).await {
            Ok(Ok(status)) => Ok(status),
            _ => Ok(self.describe(&self.map(), |picture| picture.status(None))),
        }
    }

    async fn execute_on_leader(&self, request: &AdminRequest) -> Answer {
        let deadline = Instant::now() + LEADER_PATIENCE;
        loop {
            let answer = match self.group.leader() {
                Some(leader) if leader == self.me => self.execute_here(request).await,
                Some(leader) => self.forward(leader, request).await,
                None => Err(no_leader()),
            };
            match answer {
                Err(error) if error.kind == ErrorKind::Unavailable && Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await;
                }
                answer => return answer,
            }
        }
    }

    async fn forward(&self, leader: MemberId, request: &AdminRequest) -> Answer {
        let channel = self.directory.connect(leader).await.map_err(|_| no_leader())?;
        let mut client = MetaClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let answer = client.administer(self.directory.addressed(leader, to_json(request))).await;
        serde_json::from_slice(&answer.map_err(|_| undecided())?.into_inner().text)
            .map_err(|_| undecided())?
    }

    pub(crate) async fn execute_forwarded(&self, request: &Json) -> Result<Json, Status> {
        let request = serde_json::from_slice(&request.text);
        let request = request.map_err(|_| Status::invalid_argument("an unknown admin request"))?;
        Ok(to_json(&self.execute_here(&request).await))
    }

    async fn execute_here(&self, request: &AdminRequest) -> Answer {
        self.confirm_leadership().await.ok_or_else(no_leader)?;
        let map = self.map();
        match request {
            AdminRequest::Status => {
                Ok(self.describe(&map, |picture| picture.status(Some(self.me))))
            }
            AdminRequest::ListTenants => Ok(self.describe(&map, |picture| picture.tenants())),
            AdminRequest::ShowTenant(name) => self.show(&map, name),
            AdminRequest::HotKeys(name) => {
                let tenant = tenants::find(&map, name)?;
                Ok(self.describe(&map, |picture| picture.hot_keys(tenant)))
            }
            AdminRequest::Check(name) => {
                Ok(json!(self.check(&map, tenants::find(&map, name)?).await))
            }
            AdminRequest::CreateTenant(new) => {
                let hash = hash(&new.password).await?;
                let map = self
                    .enforce(|map, is_live| tenants::create(map, new, Some(hash), is_live))
                    .await?;
                let tenant = tenants::find(&map, &new.name)?;
                self.wait_until("its partitions have not all elected a leader", |observed, now| {
                    tenant.partitions.iter().all(|partition| {
                        observed.leader(partition, now).is_some_and(|(_, leader)| {
                            let mut live = partition
                                .replicas
                                .iter()
                                .filter(|&&node| observed.may_be_live(node, now));
                            live.all(|node| leader.caught_up.contains(node))
                        })
                    })
                })
                .await?;
                self.show(&map, &new.name)
            }
            AdminRequest::ChangeTenant(name, change) => {
                let hash = match &change.password {
                    Some(password) => Some(hash(password).await?),
                    None => None,
                };
                self.show(
                    &*self.enforce(|map, _| tenants::change(map, name, change, hash)).await?,
                    name,
                )
            }
            AdminRequest::ChangeTable(name, table, change) => self.show(
                &*self.enforce(|map, _| tenants::change_table(map, name, table, change)).await?,
                name,
            ),
            AdminRequest::DeleteTenant(name) => {
                self.enforce(|map, _| tenants::delete(map, name)).await?;
                Ok(json!({ "deleted": name }))
            }
        }
    }

    fn show(&self, map: &ClusterMap, name: &str) -> Answer {
        let tenant = tenants::find(map, name)?;
        Ok(self.describe(map, |picture| picture.tenant(tenant)))
    }

    fn describe<T: Serialize>(&self, map: &ClusterMap, part: impl FnOnce(Picture) -> T) -> Value {
        json!(part(Picture { map, observed: &self.observed.borrow(), now: Instant::now() }))
    }

    /// Commits a change, and waits until every live node and proxy acts on it.
    async fn enforce(
        &self,
        edit: impl FnOnce(&mut ClusterMap, Liveness) -> Result<(), AdminError>,
    ) -> Result<Arc<ClusterMap>, AdminError> {
        let changed =
            self.change(|draft, sight| edit(draft.map_mut(), &|id| sight.may_be_live(id)));
        let map = changed.await.map(|(draft, ())| draft.map).map_err(|error| match error {
            ChangeError::NotLeader => no_leader(),
            ChangeError::Undecided => undecided(),
            ChangeError::Refused(error) => error,
        })?;
        self.wait_until("some nodes or proxies have not taken it up", |observed, now| {
            let mut members = map.members_in(Role::Node).chain(map.members_in(Role::Proxy));
            members.all(|m| {
                observed.version_in_force(m.id) >= map.version || !observed.may_be_live(m.id, now)
            })
        })
        .await?;
        Ok(map)
    }

    async fn wait_until(
        &self,
        otherwise: &str,
        condition: impl Fn(&Observed, Instant) -> bool,
    ) -> Result<(), AdminError> {
        // Heartbeats keep coming, this member's own too, so the passing of time is noticed as well.
        let mut observed = self.observed.subscribe();
        let waiting = observed.wait_for(|observed| condition(observed, Instant::now()));
        timeout(IN_FORCE_PATIENCE, waiting).await.map(drop).map_err(|_| {
            let message = format!("the change is stored, but {otherwise} yet; see `roost status`");
            AdminError::new(ErrorKind::Undecided, message)
        })
    }
}

async fn hash(text: &str) -> Result<String, AdminError> {
    if text.is_empty() || text.len() > password::MAX_BYTES {
        return Err(AdminError::invalid(format!(
            "a password has 1 to {} bytes",
            password::MAX_BYTES
        )));
    }
    Ok(password::hash(text.into()).await)
}

fn to_json(value: &impl Serialize) -> Json {
    Json { text: json!(value).to_string().into() }
}
