//! When the certificates in use run out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

const DAY: Duration = Duration::from_secs(24 * 3600);
const NOTICE_DAYS: u64 = 14;
const REMINDER_INTERVAL: Duration = Duration::from_secs(3600);

static IN_USE: Mutex<BTreeMap<PathBuf, SystemTime>> = Mutex::new(BTreeMap::new());

pub(super) fn note(certificate: &Path, expires: SystemTime) {
    IN_USE.lock().insert(certificate.into(), expires);
}

pub fn soonest_expiry() -> Option<SystemTime> {
    IN_USE.lock().values().min().copied()
}

pub async fn remind_of_expiry() {
    loop {
        for (path, expires) in IN_USE.lock().iter() {
            let left = expires.duration_since(roost_runtime::clock::now());
            match left.map(|left| left.as_secs().div_ceil(DAY.as_secs())) {
                Ok(days) if days > NOTICE_DAYS => {}
                Ok(days) => tracing::warn!("{} expires within {days}d; renew it", path.display()),
                Err(_) => tracing::error!("{} has expired; renew it", path.display()),
            }
        }
        roost_runtime::time::next_tick(REMINDER_INTERVAL).await;
    }
}
