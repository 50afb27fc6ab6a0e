//! Faults after which a member may have forgotten what it acknowledged.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use roost_launcher::Process;

use crate::cluster::{Cluster, Member, Role, around};
use crate::damage::{self, Harm};
use crate::faults::Injector;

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

impl Injector<'_> {
    pub(crate) fn harm(
        &mut self,
        member: Member,
        kind: &str,
        harm: Harm,
        is_live: bool,
    ) -> Result<()> {
        let cluster = self.cluster;
        cluster.expect_alarm(member);
        match (is_live, self.rng.bool()) {
            (true, _) => cluster.pause(member),
            (false, true) => cluster.kill(member)?,
            (false, false) => cluster.terminate(member)?,
        }
        let kinds = [kind, "sst", "raftlog", "stamp.json"];
        let (file, at) = damage::choose(&cluster.dir(member), &kinds, &mut self.rng)?;
        self.timeline.note(format_args!("  hit byte {at} of {}", file.display()));
        harm.apply(&file, at)?;
        if is_live {
            cluster.resume(member);
            return Ok(());
        }
        cluster.make_durable(member)?;
        cluster.restart(member)
    }

    pub(crate) fn go_back(&self, member: Member) -> Result<()> {
        let moment = self.cluster.remember(member, Forgetting::OldCopy)?;
        sleep(self.duration);
        self.cluster.kill(member)?;
        self.cluster.take_back(member, &moment)?;
        self.cluster.restart(member)
    }

    /// Two nodes acknowledge writes. One of them then forgets those, and meets the third while the
    /// other is down. If it votes, the writes are lost.
    pub(crate) fn forget_beside_a_laggard(&self, how: Forgetting) -> Result<()> {
        let cluster = self.cluster;
        let leader = self.leader();
        let (forgetful, laggard) = (leader.next(1), leader.next(2));
        let moment = cluster.remember(forgetful, how)?;
        let mut links = around(&[laggard]);
        links.retain(|(from, to)| from.role() == Role::Node && to.role() == Role::Node);
        let cut = cluster.cut(&links)?;
        sleep(self.duration.max(Duration::from_secs(2)));
        [leader, forgetful].into_iter().try_for_each(|node| cluster.kill(node))?;
        cluster.take_back(forgetful, &moment)?;
        cluster.restart(forgetful)?;
        cluster.heal(cut)?;
        sleep(Duration::from_secs(4));
        cluster.restart(leader)?;
        cluster.settle().map(drop)
    }
}
