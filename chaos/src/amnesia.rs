//! Copies of a member's files, with which it can be taken back in time or cloned.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use roost_launcher::Process;

use crate::cluster::{Cluster, Member};
use crate::damage;

/// How a member comes to forget.
#[derive(Clone, Copy, Debug)]
pub enum Forgetting {
    OldCopy,
    LostLogEnd,
}

/// A member's files at one moment.
pub enum Moment {
    Copy(PathBuf),
    LogEnd(PathBuf, u64),
}

impl Cluster {
    /// Notes what the member's files are like now, while it goes on running.
    pub fn remember(&self, member: Member, how: Forgetting) -> Result<Moment> {
        let dir = self.dir(member);
        self.pause(member);
        let moment = match how {
            Forgetting::OldCopy => {
                let copy = self.root.join(format!("copy-of-{member:?}"));
                damage::copy_dir(&dir, &copy).map(|()| Moment::Copy(copy))
            }
            Forgetting::LostLogEnd => {
                damage::files_of_kind(&dir, "raftlog").and_then(|mut logs| {
                    let log = logs.pop().context("it has no log")?;
                    Ok(Moment::LogEnd(log.clone(), damage::used_bytes(&log)))
                })
            }
        };
        self.resume(member);
        moment
    }

    /// Takes a member that is not running back to that moment.
    pub fn take_back(&self, member: Member, moment: &Moment) -> Result<()> {
        self.expect_alarm(member);
        self.make_durable(member)?;
        match moment {
            Moment::Copy(copy) => damage::copy_dir(copy, &self.dir(member)),
            Moment::LogEnd(log, end) => {
                let zeros = vec![0; damage::used_bytes(log).saturating_sub(*end) as usize];
                Ok(fs::File::options().write(true).open(log)?.write_all_at(&zeros, *end)?)
            }
        }
    }

    /// Starts a second process of a member on a copy of its directory, and on a peer port of its own.
    pub fn start_clone(&self, member: Member) -> Result<Process> {
        let Moment::Copy(dir) = self.remember(member, Forgetting::OldCopy)? else { unreachable!() };
        let original = self.process(member);
        let mut argv = original.argv.clone();
        let position = |flag| argv.iter().position(|it| it == flag).context("no such flag");
        let [dir_at, port_at, advertise_at] = ["--dir", "--peer-port", "--advertise"].map(position);
        argv[dir_at? + 1] = dir.display().to_string();
        argv[port_at? + 1] = "0".into();
        let advertise_at = advertise_at?;
        argv.drain(advertise_at..advertise_at + 2);
        let log = original.log.with_extension("clone.log");
        let mut clone = Process::new(original.position, original.addresses, argv, dir, log);
        clone.start()?;
        Ok(clone)
    }
}
