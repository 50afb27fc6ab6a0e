//! Has a member that gave its directory up admitted under a new id. See `dir/damage.rs`.

use std::sync::Arc;

use futures_util::future::select_all;
use tokio::time::{sleep, timeout};

use super::heartbeats::RETRY_PAUSE;
use super::{HEARTBEAT_INTERVAL, MetaLink, RUN};
use crate::cluster::Member;
use crate::dir::DataDir;
use crate::meta::Report;
use crate::meta::guidance::Advice;
use crate::{blocking, fatal, format};

/// Returns at once if the directory is in use. Otherwise it waits until the meta group can do without
/// it, empties it, and restarts the process.
pub async fn await_replacement(dir: &Arc<DataDir>, me: &Member, metas: &[Arc<dyn MetaLink>]) {
    let Some((successor, damage)) = dir.successor() else { return };
    tracing::warn!("{}; waiting to be replaced", damage.reason);
    let report = Report {
        cluster: dir.cluster(),
        member: Member { id: successor, ..me.clone() },
        run: *RUN,
        format: format::in_force(),
        damage: Some(damage),
        ..Report::default()
    };
    select_all(metas.iter().map(|meta| Box::pin(ask_until_admitted(&**meta, &report)))).await;
    let dir = dir.clone();
    blocking(move || dir.hand_to(successor)).await.unwrap_or_else(|error| fatal::stop(error));
    fatal::restart()
}

async fn ask_until_admitted(meta: &dyn MetaLink, report: &Report) {
    let reason = report.damage.as_ref().map_or("", |damage| &damage.reason);
    let mut last_objection = String::new();
    loop {
        let answer = timeout(HEARTBEAT_INTERVAL * 4, meta.heartbeat(report.clone())).await;
        match answer.ok().and_then(Result::ok).and_then(|guidance| guidance.advice) {
            // A map is given only to a member that it lists.
            Some(Advice::NewerMap(_) | Advice::Changes(_)) => return,
            Some(Advice::Expelled(objection)) => {
                fatal::stop(format_args!("{reason}, and the directory {objection}"))
            }
            Some(Advice::Deferred(objection)) if objection != last_objection => {
                tracing::warn!("waiting to be replaced: {objection}");
                last_objection = objection;
            }
            _ => {}
        }
        sleep(RETRY_PAUSE).await;
    }
}
