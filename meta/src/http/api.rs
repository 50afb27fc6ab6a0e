//! What a handler works with: it shows the cluster, and makes changes in the name of its caller.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use roost_api::{AdminError, ErrorKind, OperationStatus, TenantStatus};
use roost_proto::MemberId;
use roost_proto::cluster::Role;
use serde::Serialize;

use super::audit::{self, Action};
use super::forward::OnLeader;
use super::guard::Caller;
use crate::edit::{Editor, Result, find_tenant};
use crate::handle::MetaHandle;
use crate::observed::Health;
use crate::state::Stored;
use crate::view::{self, ClusterView};

const IN_FORCE_PATIENCE: Duration = Duration::from_secs(30);

pub struct Api {
    pub meta: Arc<MetaHandle>,
    /// This member, unless it answers because no leader did.
    pub leader: Option<MemberId>,
    caller: Option<Caller>,
}

impl FromRequestParts<Arc<MetaHandle>> for Api {
    type Rejection = Infallible;

    async fn from_request_parts(
        parts: &mut Parts,
        meta: &Arc<MetaHandle>,
    ) -> std::result::Result<Self, Infallible> {
        let leader = parts.extensions.get().map(|OnLeader| meta.me);
        Ok(Self { meta: meta.clone(), leader, caller: parts.extensions.remove() })
    }
}

impl Api {
    /// Builds and encodes the answer off the runtime, since it may have megabytes.
    pub async fn show_large<T: Serialize>(
        &self,
        part: impl FnOnce(&ClusterView) -> T + Send + 'static,
    ) -> Response {
        view::read_copy(&self.meta, |view| Json(part(view)).into_response()).await
    }

    pub fn tenant(&self, stored: &Stored, name: &str) -> Result<TenantStatus> {
        let tenant = find_tenant(&stored.map, name)?;
        Ok(view::read(&self.meta, stored, |view| view.tenant(tenant)))
    }

    pub fn operation(&self, stored: &Stored, id: u64) -> Result<OperationStatus> {
        let mut known = stored.control.operations.iter().chain(&stored.control.ended);
        let operation = known.find(|operation| operation.id == id).ok_or_else(|| {
            AdminError::not_found(format!(
                "operation {id} is not under way; `roost events` tells of the past"
            ))
        })?;
        Ok(view::read(&self.meta, stored, |view| view.operation(operation)))
    }

    /// Commits a change with its entry in the audit log. Returns the state that it led to.
    pub async fn commit<T>(
        &self,
        action: Action,
        edit: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<(Stored, T)> {
        let (draft, outcome) = match action.is_dry_run {
            true => self.meta.draft(edit)?,
            false => audit::commit(&self.meta, self.caller, action, edit).await?,
        };
        Ok((Stored { map: draft.map, control: draft.control, ..Stored::default() }, outcome))
    }

    /// Commits a change, and waits until every live node and proxy acts on it. It does not wait for
    /// the operations that the change starts.
    pub async fn enforce<T>(
        &self,
        action: Action,
        edit: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<(Stored, T)> {
        let is_dry_run = action.is_dry_run;
        let (stored, outcome) = self.commit(action, edit).await?;
        let is_in_force = |health: Health| {
            let members = stored.map.members.iter().filter(|member| member.role() != Role::Meta);
            let mut live = members.filter(|member| health.may_be_live(member.id));
            live.all(|member| health.observed.version_in_force(member.id) >= stored.map.version)
        };
        if !is_dry_run {
            self.wait_until("some nodes or proxies have not taken it up", is_in_force).await?;
        }
        Ok((stored, outcome))
    }

    pub async fn wait_until(&self, otherwise: &str, holds: impl Fn(Health) -> bool) -> Result<()> {
        self.meta.wait_for(IN_FORCE_PATIENCE, holds).await.then_some(()).ok_or_else(|| {
            let message = format!("the change is stored, but {otherwise} yet; see `roost status`");
            AdminError::new(ErrorKind::Undecided, message)
        })
    }
}
