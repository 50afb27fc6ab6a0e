//! The leader's loop: it advances operations, and looks for new ones to start.
//!
//! It works only when something has changed, so an idle cluster costs the same at any size.

use std::sync::Arc;
use std::time::Duration;

use roost_api::{NewTenant, State};
use roost_proto::DEFAULT_TENANT;
use roost_runtime::clock::unix_ms;
use roost_runtime::time::{Instant, next_tick};

use crate::background::TICK;
use crate::edit::{Editor, tenants};
use crate::handle::MetaHandle;
use crate::observed::{Health, LISTENING_PERIOD, SUSPECT_AFTER};
use crate::operations::{self, StepTracker};
use crate::state::Draft;

/// Partitions are scanned at most this often, and timeouts are checked at least this often.
const SCAN_INTERVAL: Duration = Duration::from_secs(1);

/// All that its decisions depend on, apart from short timeouts.
#[derive(Clone, PartialEq)]
struct Inputs {
    token: u64,
    revision: u64,
    states: Vec<State>,
    trusts_silence: bool,
    hour: u64,
}

/// The inputs and the time of the last scan, or of the last advance.
#[derive(Default)]
struct LastRun(Option<(Inputs, Instant)>);

impl LastRun {
    fn is_outdated(&self, inputs: &Inputs) -> bool {
        self.0.as_ref().is_none_or(|(last, _)| last != inputs)
    }

    fn is_old(&self, now: Instant) -> bool {
        self.0.as_ref().is_none_or(|(_, at)| now - *at >= SCAN_INTERVAL)
    }
}

pub async fn run(meta: Arc<MetaHandle>) {
    loop {
        next_tick(TICK).await;
        if let Some(term) = meta.group.leading_term() {
            lead(&meta, term).await;
            *meta.steps.lock() = StepTracker::default();
        }
    }
}

async fn lead(meta: &MetaHandle, term: u64) {
    let mut listening_since = Instant::now();
    let mut last_pass = listening_since;
    let mut runs = <[LastRun; 2]>::default();
    while meta.group.leading_term() == Some(term) {
        let one_at_a_time = meta.changing.lock().await;
        let now = Instant::now();
        if now - std::mem::replace(&mut last_pass, now) >= SUSPECT_AFTER {
            listening_since = now;
        }
        let trusts_silence = now - listening_since >= LISTENING_PERIOD;
        let draft = decide(meta, &mut runs, trusts_silence, now);
        if !meta.commit(term, &draft).await {
            runs = Default::default();
        }
        drop(draft);
        drop(one_at_a_time);
        next_tick(TICK).await;
    }
}

/// The state may be out of date. That is safe, since a decision applies only to the state it was made on.
fn decide(
    meta: &MetaHandle,
    [advanced, scanned]: &mut [LastRun; 2],
    trusts_silence: bool,
    now: Instant,
) -> Draft {
    let stored = meta.stored();
    let meta_voters = meta.machine.voters();
    let observed = meta.observed.borrow();
    let health = observed.at(now);
    let states = stored.map.members.iter().map(|member| health.state(member.id)).collect();
    let hour = unix_ms() / 3_600_000;
    let inputs =
        Inputs { token: stored.token, revision: observed.revision, states, trusts_silence, hour };
    let is_busy = !stored.control.operations.is_empty();
    let mut draft = Draft::new(stored, unix_ms());
    if draft.map.wants_default_tenant {
        draft = with_default_tenant(draft.clone(), health).unwrap_or(draft);
    }
    let mut editor = Editor::new(&mut draft, health);
    editor.trusts_silence = trusts_silence;
    editor.meta_voters = meta_voters;
    // The scan goes first, while the map is still the one that nodes say they act on.
    if scanned.is_outdated(&inputs) && scanned.is_old(now) {
        operations::scan(&mut editor, meta.tuning.split_bytes);
        scanned.0 = Some((inputs.clone(), now));
    }
    if advanced.is_outdated(&inputs) || is_busy && advanced.is_old(now) {
        operations::advance(&mut editor, &mut meta.steps.lock());
        advanced.0 = Some((inputs, now));
    }
    draft
}

/// `None` until there are nodes for it.
fn with_default_tenant(mut draft: Draft, health: Health) -> Option<Draft> {
    draft.map_mut().wants_default_tenant = false;
    if draft.map.tenant_named(DEFAULT_TENANT).is_none() {
        let tenant = NewTenant { name: DEFAULT_TENANT.into(), ..NewTenant::default() };
        tenants::create(&mut Editor::new(&mut draft, health), &tenant, None).ok()?;
    }
    Some(draft)
}
