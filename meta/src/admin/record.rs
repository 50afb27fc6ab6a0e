//! The record of admin changes.
//!
//! Invariant: a change and its event are one entry of the meta log, so neither is stored alone.

use std::net::SocketAddr;

use roost_api::{ADMIN_EVENT, AdminError, REFUSED_EVENT};
use roost_proto::meta::Event;
use roost_runtime::clock;
use roost_runtime::time::Instant;

use super::facts::Subject;
use crate::Meta;
use crate::meta::ChangeError;
use crate::observed::Sight;
use crate::plan::{Planner, Result, Why};
use crate::state::Draft;

/// A refused request may name anything.
const MAX_QUOTED_CHARS: usize = 400;

tokio::task_local! {
    /// Where the request that is being served came from.
    pub static CALLER: Option<SocketAddr>;
}

pub fn caller() -> Option<SocketAddr> {
    CALLER.try_with(|caller| *caller).ok().flatten()
}

/// What an operator asks for, without secrets.
pub struct Action {
    what: String,
    subject: Option<Subject>,
    pub is_dry_run: bool,
}

impl Action {
    pub fn new(what: String) -> Self {
        Self { what, subject: None, is_dry_run: false }
    }

    /// Its event also tells what has changed about `subject`.
    pub fn on(subject: Subject, what: String) -> Self {
        Self { subject: Some(subject), ..Self::new(what) }
    }

    pub fn on_tenant(name: &str, what: String) -> Self {
        Self::on(Subject::Tenant(name.into()), what)
    }

    pub fn dry_run(self, is_dry_run: bool) -> Self {
        Self { is_dry_run, ..self }
    }

    fn record<'a>(&self, planner: &'a mut Planner, kind: &str, details: &str) -> &'a mut Event {
        let separator = if details.is_empty() { "" } else { ": " };
        let what = format!("{}{separator}{details}", quotable(&self.what));
        let reason = caller().map_or("asked".into(), |address| format!("asked from {address}"));
        let event = planner.record(kind, None, what, Why::new(reason));
        if let Some(Subject::Tenant(name)) = &self.subject {
            event.tenant = Some(quotable(name));
        }
        event
    }
}

/// Bounded, and on one line of a log or a terminal.
fn quotable(text: &str) -> String {
    let printable = |it: char| if it.is_control() { char::REPLACEMENT_CHARACTER } else { it };
    text.chars().take(MAX_QUOTED_CHARS).map(printable).collect()
}

impl Meta {
    /// [`Meta::change`], with an event unless nothing was changed. A dry run only plans.
    pub(crate) async fn change_on_record<T>(
        &self,
        action: Action,
        edit: impl FnOnce(&mut Planner) -> Result<T>,
    ) -> Result<(Draft, T)> {
        if action.is_dry_run {
            let mut draft = Draft::new(self.stored(), clock::now());
            let sight = Sight { observed: &self.observed.borrow(), now: Instant::now() };
            let outcome = edit(&mut Planner::new(&mut draft, sight))?;
            return Ok((draft, outcome));
        }
        let change = self.change(|planner| {
            let before = planner.draft.clone();
            let outcome = edit(planner)?;
            if planner.draft.is_changed() {
                let after = &*planner.draft;
                let details = action.subject.as_ref().map(|it| it.differences(&before, after));
                let first_new = before.ledger.last_operation + 1;
                let operation = (after.ledger.last_operation >= first_new).then_some(first_new);
                action.record(planner, ADMIN_EVENT, &details.unwrap_or_default()).operation =
                    operation;
            }
            Ok::<_, AdminError>(outcome)
        });
        let outcome = change.await;
        if let Err(ChangeError::Refused(error)) = &outcome {
            let refusal = self.change(|planner| {
                action.record(planner, REFUSED_EVENT, &quotable(&error.error));
                Ok::<_, AdminError>(())
            });
            // The refusal stands, recorded or not.
            let _ = refusal.await;
        }
        Ok(outcome?)
    }
}
