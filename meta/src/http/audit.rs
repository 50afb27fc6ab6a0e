//! The audit log: an event for each change that an operator asks for.
//!
//! Invariant: a change and its event are one entry of the meta log, so neither is stored alone.

use roost_api::{ADMIN_EVENT, REFUSED_EVENT};

use super::facts::Subject;
use super::guard::Caller;
use crate::edit::{Editor, Reason, Result};
use crate::handle::{ChangeError, MetaHandle};
use crate::state::Draft;

/// A refused request may name anything.
const MAX_QUOTED_CHARS: usize = 400;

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
}

/// Bounded, and on one line of a log or a terminal.
fn quotable(text: &str) -> String {
    let printable = |it: char| if it.is_control() { char::REPLACEMENT_CHARACTER } else { it };
    text.chars().take(MAX_QUOTED_CHARS).map(printable).collect()
}

/// Records the change, or its refusal. One that changes nothing leaves no event.
pub async fn commit<T>(
    meta: &MetaHandle,
    caller: Option<Caller>,
    action: Action,
    edit: impl FnOnce(&mut Editor) -> Result<T>,
) -> Result<(Draft, T)> {
    let record = |editor: &mut Editor, kind: &str, details: &str, operation: Option<u64>| {
        let separator = if details.is_empty() { "" } else { ": " };
        let what = format!("{}{separator}{details}", quotable(&action.what));
        let reason = caller.map_or("asked".into(), |it| format!("asked from {}", it.address));
        let event = editor.record(kind, None, what, Reason::new(reason));
        event.operation = operation;
        if let Some(Subject::Tenant(name)) = &action.subject {
            event.tenant = Some(quotable(name));
        }
    };
    let change = meta.try_change(|editor| -> Result<T> {
        let before = editor.draft.clone();
        let outcome = edit(editor)?;
        if editor.draft.is_changed() {
            let after = &*editor.draft;
            let details = action.subject.as_ref().map(|it| it.differences(&before, after));
            let first_new = before.control.last_operation + 1;
            let operation = (after.control.last_operation >= first_new).then_some(first_new);
            record(editor, ADMIN_EVENT, &details.unwrap_or_default(), operation);
        }
        Ok(outcome)
    });
    let outcome = change.await;
    if let Err(ChangeError::Refused(error)) = &outcome {
        // The refusal stands, recorded or not.
        meta.change(|editor| record(editor, REFUSED_EVENT, &quotable(&error.error), None)).await;
    }
    Ok(outcome?)
}
