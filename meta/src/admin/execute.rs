//! Takes admin requests to the leader, and answers those that change nothing.

use std::time::Duration;

use roost_api::{AdminError, ErrorKind, Rebalancing};
use roost_member::agent::RemoteMeta;
use roost_proto::MemberId;
use roost_proto::meta::Json;
use roost_runtime::task::blocking;
use roost_runtime::time::{Instant, sleep, timeout_at};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tonic::Status;

use super::changes::Change;
use super::operations::event;
use super::record::{CALLER, caller};
use super::status::Picture;
use crate::Meta;
use crate::meta::ChangeError;
use crate::observed::Observed;
use crate::operations::Watch;
use crate::plan::tenants;
use crate::scaling::Tuning;
use crate::state::Stored;

/// Long enough for an election or two.
const LEADER_PATIENCE: Duration = Duration::from_secs(5);
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Serialize, Deserialize)]
pub enum AdminRequest {
    Status,
    ListTenants,
    ShowTenant(String),
    HotKeys(String),
    Check(String),
    ListNodes,
    ListPools,
    ListOperations,
    ShowOperation(u64),
    ListEvents,
    History(String),
    Rebalance(Rebalancing),
    Change(Box<Change>),
    Backups(crate::backups::Request),
    Console(crate::console::Request),
}

impl From<Change> for AdminRequest {
    fn from(change: Change) -> Self {
        Self::Change(change.into())
    }
}

pub(crate) type Answer = Result<Value, AdminError>;

impl From<ChangeError<AdminError>> for AdminError {
    fn from(error: ChangeError<Self>) -> Self {
        match error {
            ChangeError::NotLeader => no_leader(),
            ChangeError::Undecided => undecided(),
            ChangeError::Refused(error) => error,
        }
    }
}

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
    pub(crate) async fn execute(&self, request: AdminRequest) -> Answer {
        if !matches!(request, AdminRequest::Status) {
            return self.execute_on_leader(&request).await;
        }
        // Status matters most when things are broken, so it does without a leader if it must.
        let deadline = Instant::now() + STATUS_PATIENCE;
        let leads = timeout_at(deadline, self.confirm_leadership()).await.ok().flatten().is_some();
        if !leads
            && let Ok(Ok(status)) = timeout_at(deadline, self.execute_on_leader(&request)).await
        {
            return Ok(status);
        }
        let leader = leads.then_some(self.me);
        Ok(self.survey(move |picture| picture.status(leader)).await)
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
        let RemoteMeta(mut client) = RemoteMeta::over(channel);
        let request = self.directory.addressed(leader, to_json(&(caller(), request)));
        let answer = client.administer(request).await;
        let text = answer.map_err(|_| undecided())?.into_inner().text;
        blocking(move || serde_json::from_slice::<Answer>(&text)).await.map_err(|_| undecided())?
    }

    pub(crate) async fn execute_forwarded(&self, request: &Json) -> Result<Json, Status> {
        let request = serde_json::from_slice(&request.text);
        let (caller, request): (_, AdminRequest) =
            request.map_err(|_| Status::invalid_argument("an unknown admin request"))?;
        let answer = CALLER.scope(caller, self.execute_here(&request)).await;
        Ok(blocking(move || to_json(&answer)).await)
    }

    async fn execute_here(&self, request: &AdminRequest) -> Answer {
        self.confirm_leadership().await.ok_or_else(no_leader)?;
        let stored = &self.stored();
        let me = self.me;
        let tenant = |name| tenants::find(&stored.map, name);
        Ok(match request {
            AdminRequest::Status => self.survey(move |picture| picture.status(Some(me))).await,
            AdminRequest::ListTenants => self.survey(|picture| picture.tenants()).await,
            AdminRequest::ShowTenant(name) => self.show(stored, name)?,
            AdminRequest::HotKeys(name) => tenant(name)
                .map(|tenant| self.describe(stored, |picture| picture.hot_keys(tenant)))?,
            AdminRequest::Check(name) => json!(self.check(&stored.map, tenant(name)?).await),
            AdminRequest::ListNodes => self.survey(|picture| picture.nodes()).await,
            AdminRequest::ListPools => self.survey(|picture| picture.pools()).await,
            AdminRequest::ListOperations => {
                self.describe(stored, |picture| picture.all_operations())
            }
            AdminRequest::ShowOperation(id) => self.show_operation(stored, *id)?,
            AdminRequest::ListEvents => {
                let machine = self.machine.clone();
                blocking(move || json!(Vec::from_iter(machine.events().into_iter().map(event))))
                    .await
            }
            AdminRequest::History(name) => json!(self.history(stored, tenant(name)?).await),
            AdminRequest::Rebalance(request) => {
                json!(self.rebalance_on_request(stored, request).await?)
            }
            AdminRequest::Change(change) => self.carry_out(change).await?,
            AdminRequest::Backups(request) => self.execute_for_backups(request).await?,
            AdminRequest::Console(request) => self.execute_for_console(request).await?,
        })
    }

    pub(crate) fn show(&self, stored: &Stored, name: &str) -> Answer {
        let tenant = tenants::find(&stored.map, name)?;
        Ok(self.describe(stored, |picture| picture.tenant(tenant)))
    }

    pub(crate) fn show_operation(&self, stored: &Stored, id: u64) -> Answer {
        let mut known = stored.ledger.operations.iter().chain(&stored.ledger.ended);
        let operation = known.find(|operation| operation.id == id).ok_or_else(|| {
            AdminError::not_found(format!(
                "operation {id} is not under way; `roost events` tells of the past"
            ))
        })?;
        Ok(self.describe(stored, |picture| picture.operation(operation)))
    }

    /// For a small part: heartbeats wait meanwhile.
    pub(crate) fn describe<T: Serialize>(
        &self,
        stored: &Stored,
        part: impl FnOnce(Picture) -> T,
    ) -> Value {
        let described = {
            let observed = &self.observed.borrow();
            let watch = &self.watch.lock();
            part(picture(stored, &self.tuning, observed, watch, Instant::now()))
        };
        json!(described)
    }

    /// For a part that grows with the number of tenants. It works on copies, off the runtime.
    pub(crate) async fn survey<T: Serialize>(
        &self,
        part: impl FnOnce(Picture) -> T + Send + 'static,
    ) -> Value {
        let stored = self.stored();
        let tuning = self.tuning;
        let now = Instant::now();
        let observed = Observed::clone(&self.observed.borrow());
        let watch = self.watch.lock().clone();
        blocking(move || json!(part(picture(&stored, &tuning, &observed, &watch, now)))).await
    }
}

fn picture<'a>(
    stored: &'a Stored,
    tuning: &Tuning,
    observed: &'a Observed,
    watch: &'a Watch,
    now: Instant,
) -> Picture<'a> {
    let Stored { map, ledger, usage, .. } = stored;
    Picture { map, ledger, usage, headroom: tuning.policy().headroom, observed, watch, now }
}

fn to_json(value: &impl Serialize) -> Json {
    Json { text: serde_json::to_vec(value).expect("requests and answers are JSON").into() }
}
