//! Rejoins the cluster under a new id, after the directory was given up. See `dir/damage.rs`.

use std::sync::Arc;

use futures_util::future::select_all;
use roost_net::format;
use roost_proto::cluster::{Member, Role};
use roost_proto::meta::Report;
use roost_proto::meta::heartbeat_reply::Advice;
use roost_runtime::fatal;
use roost_runtime::task::blocking;
use roost_runtime::time::{sleep, timeout};

use super::duplicates::Duplicates;
use super::{HEARTBEAT_INTERVAL, MetaLink, RETRY_PAUSE, RUN, stored_map, warn_once};
use crate::dir::{DataDir, DirError, REJOIN_FILE};

/// While the member is being replaced, the meta members that it last knew of. Its `--join` may name
/// only one that is gone, or only itself, and then it would found a new cluster. Blocks.
pub fn metas_to_rejoin(dir: &DataDir) -> Result<Vec<String>, DirError> {
    let map = stored_map(dir)?;
    if map.version > 0 {
        if dir.successor().is_none() {
            return Ok(Vec::new());
        }
        let metas = Vec::from_iter(map.members_in(Role::Meta).map(|meta| &*meta.address));
        dir.save(REJOIN_FILE, &metas.join(" "))?;
    }
    let addresses: String = dir.load_hint(REJOIN_FILE)?.unwrap_or_default();
    Ok(addresses.split_whitespace().map(Into::into).collect())
}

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
    select_all(metas.iter().map(|meta| Box::pin(ask_until_admitted(dir, &**meta, &report)))).await;
    let dir = dir.clone();
    blocking(move || dir.hand_to(successor)).await.unwrap_or_else(|error| fatal::stop(error));
    fatal::restart()
}

async fn ask_until_admitted(dir: &DataDir, meta: &dyn MetaLink, report: &Report) {
    let reason = report.damage.as_ref().map_or("", |damage| &damage.reason);
    let mut last_warning = String::new();
    let mut duplicates = Duplicates::default();
    loop {
        let answer = timeout(HEARTBEAT_INTERVAL * 4, meta.heartbeat(report.clone())).await;
        let advice = answer.ok().and_then(Result::ok).and_then(|reply| reply.advice);
        duplicates.note(dir, advice.as_ref());
        match advice {
            // A map is given only to a member that it lists.
            Some(Advice::NewerMap(_) | Advice::Changes(_)) => return,
            Some(Advice::Expelled(objection)) => {
                fatal::stop(format_args!("{reason}, and the directory {objection}"))
            }
            Some(Advice::Deferred(objection)) => {
                warn_once(&mut last_warning, format!("waiting to be replaced: {objection}"));
            }
            _ => {}
        }
        sleep(RETRY_PAUSE).await;
    }
}
