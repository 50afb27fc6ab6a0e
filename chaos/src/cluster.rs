//! A three-zone cluster of real processes, and everything that can be done to it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::{Mutex, MutexGuard};
use roost_api::{NewTenant, Status};
pub use roost_launcher::Role;
use roost_launcher::{Layout, Process, Signal};

use crate::machine::{Disk, Machine};
pub use crate::member::{Links, Member, ZONES, around};
use crate::network::{BadLink, Network, Trouble};
use crate::{Secrets, eventually};

/// Every tenant that the harness makes has this one. It looks generated, so it is quick to hash.
pub const PASSWORD: &str = "roost_0123456789abcdef0123456789abcdef";

/// What a member logs when it gives up its directory or a replica.
const ALARMS: [&str; 2] = ["will be rebuilt from its peers", "a replica has stopped"];

const FIRST_GATED_FORMAT: u32 = 2;

/// Lasts until it is given to [`Cluster::heal`].
#[must_use]
pub struct Cut(u64);

pub struct Cluster {
    pub members: Vec<Member>,
    // Dropped in this order: the processes are gone before their network is.
    processes: Vec<Mutex<Process>>,
    machines: Vec<Machine>,
    addresses: Vec<SocketAddr>,
    network: Box<dyn Network>,
    cuts: Mutex<BTreeMap<u64, Vec<BadLink>>>,
    /// Those whose files the harness has harmed.
    harmed: Mutex<BTreeSet<Member>>,
    /// If it runs with TLS and an admin token.
    secrets: Option<Secrets>,
    binary: PathBuf,
    /// Holds the members' directories.
    pub root: PathBuf,
}

impl Cluster {
    /// Returns once every member has joined. The shim must lie beside `binary`.
    pub fn start(
        binary: &Path,
        dir: &Path,
        network: Box<dyn Network>,
        flags: &[(Role, &str)],
    ) -> Result<Self> {
        Self::start_with(binary, dir, network, flags, ZONES, false)
    }

    pub fn start_with(
        binary: &Path,
        dir: &Path,
        network: Box<dyn Network>,
        flags: &[(Role, &str)],
        nodes: usize,
        has_tls: bool,
    ) -> Result<Self> {
        let shim = binary.with_file_name("libroost_shim.so");
        ensure!(
            shim.exists(),
            "{} is missing; build the whole workspace, as `make test` does",
            shim.display()
        );
        let flags = flags.iter().map(|&(role, flag)| (role, flag.into())).collect();
        let mut layout = Layout {
            binary: binary.into(),
            dir: dir.into(),
            zones: ZONES,
            nodes,
            proxies: ZONES,
            flags,
        };
        let addresses = layout
            .positions()
            .into_iter()
            .map(|position| network.connect(position))
            .collect::<Result<Vec<_>>>()?;
        let secrets = has_tls.then(|| Secrets::make(&mut layout, &addresses)).transpose()?;
        let (mut processes, mut machines) = (Vec::new(), Vec::new());
        for mut process in layout.processes(&addresses) {
            let machine = Machine::create(
                dir.join("machines").join(process.position.name()),
                ipv4(process.addresses.ip),
            )?;
            process.env = machine.environment(&shim);
            process.argv.splice(..0, network.launcher(process.position));
            process.start()?;
            processes.push(Mutex::new(process));
            machines.push(machine);
        }
        let addresses = addresses.iter().map(|addresses| addresses.public()).collect();
        let cluster = Self {
            members: Member::roster(nodes),
            processes,
            machines,
            addresses,
            network,
            cuts: Mutex::default(),
            harmed: Mutex::default(),
            secrets,
            binary: binary.into(),
            root: dir.into(),
        };
        cluster.settle()?;
        Ok(cluster)
    }

    fn position(&self, member: Member) -> usize {
        self.members.binary_search(&member).expect("the cluster has this member")
    }

    pub fn select(&self, is_wanted: impl Fn(Member) -> bool) -> Vec<Member> {
        self.members.iter().copied().filter(|&member| is_wanted(member)).collect()
    }

    pub fn named(&self, name: &str) -> Result<Member> {
        self.select(|member| member.name() == name).pop().context("an unknown member")
    }

    pub fn process(&self, member: Member) -> MutexGuard<'_, Process> {
        self.processes[self.position(member)].lock()
    }

    pub fn proxy(&self, zone: usize) -> SocketAddr {
        self.addresses[self.position(Member::new(Role::Proxy, zone))]
    }

    pub fn admin(&self, zone: usize) -> roost_api::Client {
        let address = self.addresses[self.position(Member::new(Role::Meta, zone))];
        self.secrets.iter().fold(roost_api::Client::new(address), |client, it| it.equip(client))
    }

    /// An admin command of the binary, for the meta member in `zone`.
    pub fn command(&self, zone: usize, arguments: &[&str]) -> Command {
        let address = self.addresses[self.position(Member::new(Role::Meta, zone))];
        let mut command = Command::new(&self.binary);
        command.args(arguments).arg(format!("--admin={address}")).stdin(Stdio::null());
        command.args(self.secrets.iter().map(|it| &it.flag));
        command
    }

    pub fn dir(&self, member: Member) -> PathBuf {
        self.process(member).dir.clone()
    }

    pub fn create_tenant(&self, name: &str, partitions: Option<u32>) -> Result<()> {
        let tenant = NewTenant {
            name: name.into(),
            password: PASSWORD.into(),
            partitions,
            ..NewTenant::default()
        };
        Ok(self.admin(0).create_tenant(&tenant).map(drop)?)
    }

    /// From the first meta member that answers.
    pub fn status(&self) -> Result<Status> {
        let ask =
            |zone| self.admin(zone).with_timeout(Some(Duration::from_millis(1500))).status().ok();
        (0..ZONES).find_map(ask).context("no meta member answers")
    }

    /// The node that is reported to lead the tenant's first partition.
    pub fn leader(&self, tenant: &str) -> Result<Member> {
        let status = self.status()?;
        let tenant =
            status.tenants.iter().find(|known| known.name == tenant).context("no such tenant")?;
        let leader = tenant.partitions[0].leader.as_ref().context("the partition has no leader")?;
        self.named(leader)
    }

    /// Waits until all members are live and all partitions healthy.
    pub fn settle(&self) -> Result<Status> {
        eventually("the cluster has settled", || {
            if let Err(crash) =
                self.members.iter().try_for_each(|&member| self.expect_running(member))
            {
                return Ok(Err(crash));
            }
            // For a while after a restart, the status still describes the member's previous run.
            let starting = self.select(|member| !self.process(member).is_ready());
            ensure!(starting.is_empty(), "{starting:?} are still starting");
            let status = self.status()?;
            let has_everyone = status.metas.len() + status.nodes.len() + status.proxies.len()
                == self.members.len();
            ensure!(has_everyone && status.is_settled(), "{status:?}");
            Ok(Ok(status))
        })?
    }

    /// From now on the member may find its files damaged.
    pub fn expect_alarm(&self, member: Member) {
        self.harmed.lock().insert(member);
    }

    /// Fails if a member has ever found damage that nobody did.
    pub fn expect_no_false_alarm(&self) -> Result<()> {
        let harmed = self.harmed.lock().clone();
        for member in self.select(|member| !harmed.contains(&member)) {
            let log = std::fs::read(&self.process(member).log)?;
            let is_alarm = |line: &&str| ALARMS.iter().any(|alarm| line.contains(alarm));
            if let Some(line) = String::from_utf8_lossy(&log).lines().find(is_alarm) {
                bail!("{member:?} raised an alarm: {line}");
            }
        }
        Ok(())
    }

    /// Fails if the member has stopped by itself, or has given up a directory that nobody harmed.
    pub fn expect_running(&self, member: Member) -> Result<()> {
        let stamp =
            std::fs::read_to_string(self.dir(member).join("stamp.json")).unwrap_or_default();
        if stamp.contains("successor") && !self.harmed.lock().contains(&member) {
            self.expect_no_false_alarm()?;
        }
        let mut process = self.process(member);
        match process.poll_exit() {
            Some(status) => {
                bail!("{member:?} stopped by itself ({status}): {}", process.last_log_line())
            }
            None => Ok(()),
        }
    }

    /// Waits until the member stops by itself, and returns its last message.
    pub fn expect_stop(&self, member: Member) -> Result<String> {
        let exited = || self.process(member).poll_exit().context("it is still running");
        let status = eventually(&format!("{member:?} has stopped"), exited)?;
        ensure!(status.code() == Some(1), "{member:?} stopped with {status}");
        Ok(self.process(member).last_log_line())
    }

    pub fn restart(&self, member: Member) -> Result<()> {
        Ok(self.process(member).start()?)
    }

    /// Makes the member stop at that step, until its power is cut.
    pub fn doom(&self, member: Member, step: &str) -> Result<()> {
        Ok(self.machines[self.position(member)].set_crash_point(Some(step))?)
    }

    /// Restarts the nodes with a failpoint that stays.
    pub fn plant(&self, nodes: &[Member], bug: &str) -> Result<()> {
        for &node in nodes {
            self.terminate(node)?;
            self.process(node).env.push(("ROOST_FAILPOINTS".into(), bug.into()));
            self.restart(node)?;
        }
        Ok(())
    }

    /// From its next start, the member stands in for a release whose newest format is this.
    pub fn install(&self, member: Member, newest_format: u32) {
        const VARIABLE: &str = "ROOST_FORMATS";
        let env = &mut self.process(member).env;
        env.retain(|(name, _)| name != VARIABLE);
        env.push((VARIABLE.into(), format!("{FIRST_GATED_FORMAT}-{newest_format}")));
    }

    pub fn kill(&self, member: Member) -> Result<()> {
        self.expect_running(member)?;
        self.process(member).kill();
        Ok(())
    }

    pub fn terminate(&self, member: Member) -> Result<()> {
        self.expect_running(member)?;
        let mut process = self.process(member);
        process.terminate();
        // One that has only just started has no handler for the signal yet, and no exit code.
        let is_clean =
            process.wait_for_exit().is_some_and(|status| status.code().unwrap_or(0) == 0);
        ensure!(is_clean, "{member:?} did not stop cleanly: {}", process.last_log_line());
        Ok(())
    }

    pub fn pause(&self, member: Member) {
        self.process(member).pause();
    }

    /// Pauses the member while `meanwhile` runs, and hides that time from its monotonic clock.
    pub fn suspend<T>(&self, member: Member, meanwhile: impl FnOnce() -> Result<T>) -> Result<T> {
        self.pause(member);
        let since = Instant::now();
        let result = meanwhile();
        self.machines[self.position(member)].add_suspend(since.elapsed())?;
        self.resume(member);
        result
    }

    /// For a member that is not running, whose files the harness changes: no power loss undoes that.
    pub fn make_durable(&self, member: Member) -> Result<()> {
        Ok(self.machines[self.position(member)].make_all_durable()?)
    }

    pub fn resume(&self, member: Member) {
        self.process(member).signal(Signal::SIGCONT);
    }

    /// Kills the members at one moment, whether or not they still run, and takes back all that
    /// they had not fsynced.
    pub fn cut_power(&self, members: &[Member], rng: &mut fastrand::Rng) -> Result<()> {
        members.iter().for_each(|&member| self.process(member).signal(Signal::SIGKILL));
        for &member in members {
            self.process(member).kill();
            let machine = &self.machines[self.position(member)];
            machine.set_crash_point(None)?;
            machine.lose_unsynced(&self.dir(member), rng)?;
        }
        Ok(())
    }

    pub fn wipe(&self, member: Member) -> Result<()> {
        self.kill(member)?;
        self.make_durable(member)?;
        Ok(std::fs::remove_dir_all(self.dir(member))?)
    }

    pub fn set_disk(&self, member: Member, disk: Disk) -> Result<()> {
        Ok(self.machines[self.position(member)].set_disk(disk)?)
    }

    pub fn set_clock(&self, member: Member, offset_ms: i64) -> Result<()> {
        Ok(self.machines[self.position(member)].set_clock(offset_ms)?)
    }

    pub fn cut(&self, links: &[(Member, Member)]) -> Result<Cut> {
        self.disturb(links, Trouble::Blocked)
    }

    /// Adds to the trouble that there already is.
    pub fn disturb(&self, links: &[(Member, Member)], trouble: Trouble) -> Result<Cut> {
        let ip = |member: Member| ipv4(self.addresses[self.position(member)].ip());
        let exists = |link: &&(Member, Member)| {
            self.members.contains(&link.0) && self.members.contains(&link.1)
        };
        let links = links.iter().filter(exists).map(|&(from, to)| BadLink {
            from: ip(from),
            to: ip(to),
            trouble,
        });
        let id = fastrand::u64(..);
        self.change_cuts(|cuts| drop(cuts.insert(id, links.collect())))?;
        Ok(Cut(id))
    }

    pub fn heal(&self, cut: Cut) -> Result<()> {
        self.change_cuts(|cuts| drop(cuts.remove(&cut.0)))
    }

    fn change_cuts(&self, change: impl FnOnce(&mut BTreeMap<u64, Vec<BadLink>>)) -> Result<()> {
        let mut cuts = self.cuts.lock();
        change(&mut cuts);
        self.network.set_trouble(&cuts.values().flatten().copied().collect::<Vec<_>>())
    }

    /// Fails unless all replicas of the tenant hold the same bytes.
    pub fn expect_equal_replicas(&self, tenant: &str) -> Result<()> {
        let report = eventually("every replica has been summed", || {
            let report = self.admin(0).check(tenant)?;
            let is_incomplete =
                report.partitions.iter().any(|p| p.verdict == roost_api::Verdict::Incomplete);
            ensure!(!is_incomplete, "{report:?}");
            Ok(report)
        })?;
        ensure!(report.consistent, "replicas differ: {report:?}");
        Ok(())
    }
}

fn ipv4(ip: IpAddr) -> Ipv4Addr {
    match ip {
        IpAddr::V4(ip) => ip,
        IpAddr::V6(_) => unreachable!("test networks use IPv4"),
    }
}
