//! The leader's loop: it advances operations, and looks for new ones to start.
//!
//! It plans only when something has changed, so an idle cluster costs the same at any size.

use std::sync::Arc;
use std::time::Duration;

use roost_api::{NewTenant, State};
use roost_proto::DEFAULT_TENANT;
use roost_runtime::clock;
use roost_runtime::time::{Instant, next_tick};

use crate::chores::CHORE_INTERVAL;
use crate::observed::{SUSPECT_AFTER, Sight};
use crate::operations::Watch;
use crate::plan::{Planner, tenants};
use crate::state::Draft;
use crate::{Meta, operations};

/// The most often that every partition is looked at, and the least often that timeouts are.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);

/// A new leader, or one that was paused, may not have been hearing members. In this time every live
/// one gets through to it.
pub const LISTENING_PERIOD: Duration = Duration::from_secs(3);

/// All that planning depends on, apart from short timeouts.
#[derive(Clone, PartialEq)]
struct Basis {
    token: u64,
    news: u64,
    states: Vec<State>,
    may_judge: bool,
    hour: u64,
}

/// What a kind of planning last ran on, and when.
#[derive(Default)]
struct Run(Option<(Basis, Instant)>);

impl Run {
    fn is_outdated(&self, basis: &Basis) -> bool {
        self.0.as_ref().is_none_or(|(last, _)| last != basis)
    }

    fn is_old(&self, now: Instant) -> bool {
        self.0.as_ref().is_none_or(|(_, at)| now - *at >= SURVEY_INTERVAL)
    }
}

impl Meta {
    pub(crate) async fn control(self: Arc<Self>) {
        loop {
            next_tick(CHORE_INTERVAL).await;
            if let Some(term) = self.group.leading_term() {
                self.lead(term).await;
                *self.watch.lock() = Watch::default();
            }
        }
    }

    async fn lead(&self, term: u64) {
        let mut listening_since = Instant::now();
        let mut last_accepted = listening_since;
        let mut runs = <[Run; 2]>::default();
        while self.group.leading_term() == Some(term) {
            let one_at_a_time = self.changing.lock().await;
            let now = Instant::now();
            if now - std::mem::replace(&mut last_accepted, now) >= SUSPECT_AFTER {
                listening_since = now;
            }
            let may_judge = now - listening_since >= LISTENING_PERIOD;
            let draft = self.plan(&mut runs, may_judge, now);
            if !self.commit(term, &draft).await {
                runs = Default::default();
            }
            drop((one_at_a_time, draft));
            next_tick(CHORE_INTERVAL).await;
        }
    }

    /// It may work on a state that is out of date, since its decision then does not apply.
    fn plan(&self, [advanced, surveyed]: &mut [Run; 2], may_judge: bool, now: Instant) -> Draft {
        let stored = self.stored();
        let meta_voters = self.machine.voters();
        let observed = self.observed.borrow();
        let states =
            stored.map.members.iter().map(|member| observed.state(member.id, now)).collect();
        let hour = roost_runtime::clock::unix_time().as_secs() / 3600;
        let basis = Basis { token: stored.token, news: observed.news, states, may_judge, hour };
        let is_busy = !stored.ledger.operations.is_empty();
        let sight = Sight { observed: &observed, now };
        let mut draft = Draft::new(stored, clock::now());
        if draft.map.wants_default_tenant {
            draft = with_default_tenant(draft.clone(), sight).unwrap_or(draft);
        }
        let mut planner = Planner::new(&mut draft, sight);
        planner.may_judge = may_judge;
        planner.meta_voters = meta_voters;
        // The survey goes first, while the map is still the one that nodes say they act on.
        if surveyed.is_outdated(&basis) && surveyed.is_old(now) {
            operations::survey(&mut planner, self.tuning.split_bytes);
            surveyed.0 = Some((basis.clone(), now));
        }
        if advanced.is_outdated(&basis) || is_busy && advanced.is_old(now) {
            operations::advance(&mut planner, &mut self.watch.lock());
            advanced.0 = Some((basis, now));
        }
        draft
    }
}

/// `None` until there are nodes for it.
fn with_default_tenant(mut draft: Draft, sight: Sight) -> Option<Draft> {
    draft.map_mut().wants_default_tenant = false;
    if draft.map.tenant_named(DEFAULT_TENANT).is_none() {
        let tenant = NewTenant { name: DEFAULT_TENANT.into(), ..NewTenant::default() };
        tenants::create(&mut Planner::new(&mut draft, sight), &tenant, None).ok()?;
    }
    Some(draft)
}
