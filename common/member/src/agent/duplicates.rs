//! Stops a process that runs on a clone of a live member's directory.

use roost_proto::meta::heartbeat_reply::Advice;
use roost_runtime::fatal;

use crate::dir::DataDir;

/// At a retry every 100 ms, this is three times as long as a stopped member is taken for live.
const MAX_IN_A_ROW: u32 = 60;

/// How often in a row one meta member has said that another process has this one's id.
#[derive(Default)]
pub struct Duplicates(u32);

impl Duplicates {
    /// Takes what came of each heartbeat.
    pub fn note(&mut self, dir: &DataDir, advice: Option<&Advice>) {
        match advice {
            Some(Advice::Duplicate(address)) if self.0 >= MAX_IN_A_ROW => {
                stop_as_clone(dir, address)
            }
            Some(Advice::Duplicate(_)) => self.0 += 1,
            _ => self.0 = 0,
        }
    }
}

pub fn stop_as_clone(dir: &DataDir, original_address: &str) -> ! {
    fatal::stop(format_args!(
        "a copy of {} is in use at {original_address}; to add a member, start it with an empty --dir",
        dir.path().display()
    ))
}
