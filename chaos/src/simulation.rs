//! Runs a seed in the simulator: a second `roost-chaos`, and all that it starts, under `chaos/sim`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::{Run, invariants};

/// The run's directory, by a name that is the same in every run. Names end up in files and messages.
pub const DIR: &str = "/proc/self/cwd";
pub const LIBRARY: &str = "libroost_sim.so";
const TRACE: &str = "trace.txt";
const IN_MEMORY: &str = "/dev/shm";

/// A run in which no thread gives way for this long, in real time, has crashed or is in an endless loop.
const STALL: Duration = Duration::from_secs(60);

pub struct Simulated {
    /// What the run printed if it passed.
    pub verdict: Result<String>,
    pub trace: String,
    pub time: Duration,
}

/// The first fields of the simulator's shared memory.
#[derive(PartialEq)]
struct Progress {
    steps: u64,
    digest: u64,
    now_ns: u64,
}

impl Progress {
    fn read(world: &File) -> Self {
        let mut words = [[0; 8]; 3];
        let _ = world.read_at(words.as_flattened_mut(), 0);
        let [steps, digest, now_ns] = words.map(u64::from_ne_bytes);
        Self { steps, digest, now_ns }
    }
}

impl Run {
    /// Runs that go on at once should each have their own `job`, from 0.
    pub fn simulate(&self, job: usize) -> Result<Simulated> {
        let dir = tempfile::Builder::new().prefix("roost-sim-").tempdir_in(IN_MEMORY)?;
        let world = File::create_new(dir.path().join("world"))?;
        File::create_new(dir.path().join(TRACE))?;
        let mut harness = self.harness(dir.path(), job)?.spawn().context("cannot simulate")?;
        let status = wait_unless_stalled(&mut harness, &world)?;
        let Progress { steps, digest, now_ns } = Progress::read(&world);
        let mut trace = File::options().append(true).open(dir.path().join(TRACE))?;
        writeln!(trace, "the schedule had {steps} steps, and its hash is {digest:016x}")?;

        let trace = String::from_utf8_lossy(&fs::read(dir.path().join(TRACE))?).into_owned();
        let said = fs::read_to_string(dir.path().join("verdict.txt"))?.trim_end().to_owned();
        let verdict = invariants::check(&trace).context("an invariant is broken").and_then(|()| {
            let status = status.context("a process crashed, or kept its core for a minute")?;
            ensure!(
                status.success(),
                "{}",
                if said.is_empty() { status.to_string() } else { said }
            );
            Ok(said)
        });
        let flags = self.flags().join(" ");
        let verdict = verdict.map_err(|failure| {
            anyhow!("{failure:#}\n  repeat with: make simulate SIM='{flags} --trace {TRACE}'")
        });
        Ok(Simulated { verdict, trace, time: Duration::from_nanos(now_ns) })
    }

    #[allow(unsafe_code)]
    fn harness(&self, dir: &Path, job: usize) -> Result<Command> {
        let library = self.binary.with_file_name(LIBRARY);
        ensure!(library.exists(), "{} is missing; build the whole workspace", library.display());
        let mut command = Command::new(self.binary.with_file_name("roost-chaos"));
        command.args(self.flags()).current_dir(dir).env_clear();
        command.env("LD_PRELOAD", library).env("ROOST_SIM_SEED", self.seed.to_string());
        command.env("ROOST_SIM_NAME", "harness").env("ROOST_OBSERVATIONS", TRACE);
        // The allocator would start its thread behind the simulator's back.
        command.env("MALLOC_CONF", "background_thread:false");
        command.stdin(Stdio::null()).stdout(File::create_new(dir.join("verdict.txt"))?);
        command.stderr(Stdio::null());
        let core = core_of(job)?;
        // SAFETY: the closure makes only system calls.
        unsafe { command.pre_exec(move || prepare_process(&core)) };
        Ok(command)
    }
}

fn core_of(job: usize) -> Result<CpuSet> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).cycle();
    let mut one = CpuSet::new();
    one.set(cores.nth(job).context("there is no core")?)?;
    Ok(one)
}

/// All processes of the run inherit this.
#[allow(unsafe_code)]
fn prepare_process(core: &CpuSet) -> io::Result<()> {
    // Some libraries seed their hash tables with addresses.
    // SAFETY: it takes only an integer.
    Errno::result(unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as _) })?;
    // Only one thread runs at a time. The baton passes fastest on one core, and if waking preempts nobody.
    sched_setaffinity(Pid::from_raw(0), core)?;
    let priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: it only reads `priority`.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &raw const priority) };
    Ok(())
}

/// The harness's children die with it.
fn wait_unless_stalled(harness: &mut Child, world: &File) -> Result<Option<ExitStatus>> {
    let mut progress = Progress::read(world);
    let mut since = Instant::now();
    while since.elapsed() < STALL {
        if let Some(status) = harness.try_wait()? {
            return Ok(Some(status));
        }
        std::thread::sleep(Duration::from_millis(10));
        let latest = Progress::read(world);
        if latest != progress {
            progress = latest;
            since = Instant::now();
        }
    }
    harness.kill()?;
    harness.wait()?;
    Ok(None)
}
