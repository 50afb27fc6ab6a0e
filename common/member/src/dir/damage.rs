//! What a member does with a directory that may have forgotten something.
//!
//! It must not vote, nor count toward a majority, under the id that it had. So it is replaced:
//!
//! 1. It notes the damage and a new id in its stamp, and restarts itself.
//! 2. It asks to join under that id. The meta group agrees only once the others have a majority
//!    without the old one. Until then the files stay as they are.
//! 3. It empties the directory and restarts again, and leaders fill it like any newcomer.

use std::fmt::Display;
use std::fs;

use roost_proto::{MemberId, meta};
use roost_runtime::{fatal, random};

use super::stamp::{COPY, Damage, STAMP};
use super::{DataDir, DirError, LOCK, sync_parent};

/// Where the cluster's meta members were. It outlives the rest of the directory.
pub const REJOIN_FILE: &str = "rejoin";

const KEPT_FILES: [&str; 5] = [STAMP, COPY, LOCK, REJOIN_FILE, "lost+found"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDamage {
    /// For a member that has no way to rejoin.
    Stop,
    Rejoin,
    /// An operator has said to go on with what is left.
    AcceptLoss,
}

impl DataDir {
    pub fn has_given_up(&self) -> bool {
        self.stamp.get().damage.is_some()
    }

    pub fn accepts_loss(&self) -> bool {
        self.on_damage == OnDamage::AcceptLoss
    }

    pub fn can_rejoin(&self) -> bool {
        self.on_damage == OnDamage::Rejoin
    }

    /// Ends this run, whose directory lacks something that it had. `reason` names the file. Works from
    /// any thread.
    pub fn give_up(&self, reason: impl Display) -> ! {
        match self.on_damage {
            OnDamage::Stop => fatal::stop(format_args!(
                "{reason}. There is no peer to fetch it from: restore a backup into an empty --dir, \
                 or start once with --accept-data-loss to go on with what is left"
            )),
            OnDamage::AcceptLoss => fatal::stop(format_args!(
                "{reason}, and it cannot go on without that; restore a backup into an empty --dir"
            )),
            OnDamage::Rejoin => {}
        }
        tracing::error!("{reason}; this member will be rebuilt from its peers, under a new id");
        let damage = Damage { reason: reason.to_string(), successor: random::u64(1..) };
        let noted = self.stamp.change(|stamp| _ = stamp.damage.get_or_insert(damage));
        noted.unwrap_or_else(|error| fatal::stop(format_args!("{reason}, and {error}")));
        fatal::restart()
    }

    /// If the member has given up: the id that it is to rejoin under, and why.
    pub fn successor(&self) -> Option<(MemberId, meta::Damage)> {
        let Damage { reason, successor } = self.stamp.get().damage?;
        let damage = meta::Damage { member: self.member, reason };
        (!self.accepts_loss()).then_some((MemberId(successor), damage))
    }

    /// Deletes the data, and stamps the directory with the successor's id. Blocks.
    pub fn hand_to(&self, successor: MemberId) -> Result<(), DirError> {
        let empty = || {
            for entry in fs::read_dir(&self.path)? {
                let entry = entry?;
                if !KEPT_FILES.iter().any(|kept| entry.file_name() == *kept) {
                    let path = entry.path();
                    if path.is_dir() { fs::remove_dir_all(path)? } else { fs::remove_file(path)? }
                }
            }
            sync_parent(&self.path.join(STAMP))
        };
        empty().map_err(|error| DirError::Io(self.path.clone(), error))?;
        self.stamp.change(|stamp| {
            stamp.member = successor.0;
            stamp.cluster = None;
            stamp.damage = None;
        })
    }
}
