//! One child process, which may be stopped and started again.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::{Addresses, Position};

/// How long a process gets to exit by itself before it is killed.
const GRACE: Duration = Duration::from_secs(20);

pub struct Process {
    pub position: Position,
    pub addresses: Addresses,
    pub argv: Vec<String>,
    pub env: Vec<(String, String)>,
    pub dir: PathBuf,
    pub log: PathBuf,
    /// Where in the log its latest run begins.
    log_start: usize,
    child: Option<Child>,
}

impl Process {
    pub fn new(
        position: Position,
        addresses: Addresses,
        argv: Vec<String>,
        dir: PathBuf,
        log: PathBuf,
    ) -> Self {
        Self { position, addresses, argv, env: Vec::new(), dir, log, log_start: 0, child: None }
    }

    pub fn start(&mut self) -> io::Result<()> {
        assert!(self.child.is_none(), "{} is already running", self.position.name());
        fs::create_dir_all(self.log.parent().unwrap_or(&self.dir))?;
        let log = File::options().create(true).append(true).open(&self.log)?;
        self.log_start = log.metadata()?.len() as usize;
        let mut command = Command::new(&self.argv[0]);
        command.args(&self.argv[1..]).envs(self.env.iter().cloned());
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // Ctrl-C reaches only the parent, which stops its children in order.
        command.process_group(0);
        self.child = Some(spawn_tied_to_this_process(command)?);
        Ok(())
    }

    /// Until its exit has been noticed.
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(pid) = self.pid() {
            // It has not been waited for, so the pid is still its own.
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
    }

    /// Returns once all of its threads are still, or it has gone.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        let Some(pid) = self.pid() else { return };
        // Without `WNOWAIT` this would also take its exit from `poll_exit`.
        let until = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        let _ = waitid(Id::Pid(Pid::from_raw(pid as i32)), until);
    }

    /// Reports an exit once.
    pub fn poll_exit(&mut self) -> Option<ExitStatus> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        Some(status)
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Asks it to stop, even if it is paused.
    pub fn terminate(&self) {
        self.signal(Signal::SIGTERM);
        self.signal(Signal::SIGCONT);
    }

    /// `None` if it was not running, or had to be killed.
    pub fn wait_for_exit(&mut self) -> Option<ExitStatus> {
        let deadline = Instant::now() + GRACE;
        while self.child.is_some() && Instant::now() < deadline {
            if let Some(status) = self.poll_exit() {
                return Some(status);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        self.kill();
        None
    }

    /// Whether its latest run has said that it is ready.
    pub fn is_ready(&self) -> bool {
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(log.get(self.log_start..).unwrap_or_default()).contains(" ready")
    }

    /// The last line of its log, which says why it stopped.
    pub fn last_log_line(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(&log).lines().last().unwrap_or_default().into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

type Spawn = (Command, mpsc::SyncSender<io::Result<Child>>);

/// The kernel kills the child if this process dies, so none is ever left behind. It watches the
/// thread that spawned the child, hence one thread for all of them that never ends.
#[allow(unsafe_code)]
fn spawn_tied_to_this_process(mut command: Command) -> io::Result<Child> {
    static SPAWNER: LazyLock<mpsc::SyncSender<Spawn>> = LazyLock::new(|| {
        let (spawner, requests) = mpsc::sync_channel::<Spawn>(0);
        std::thread::spawn(|| {
            requests
                .into_iter()
                .for_each(|(mut command, spawned)| drop(spawned.send(command.spawn())))
        });
        spawner
    });
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?));
    }
    let (spawned, child) = mpsc::sync_channel(1);
    SPAWNER.send((command, spawned)).map_err(|_| io::Error::other("cannot start processes"))?;
    child.recv().map_err(io::Error::other)?
}
