//! Unmodified client libraries and tools against a playground. The scripts in `tests/clients` make
//! the assertions, and `scripts/clients-env` installs their libraries.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::support::{Running, Server, run, signal, until};

const TENANT: &str = "shop";
const SHARDED: &str = " --partitions 4";
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// A client in a process group of its own, so that no worker of its outlives the test.
pub struct Client {
    process: Running,
    output: NamedTempFile,
    deadline: Instant,
}

impl Client {
    pub fn start(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let share = || output.as_file().try_clone().unwrap();
        let process = command.stdout(share()).stderr(share()).process_group(0).spawn();
        let process =
            process.unwrap_or_else(|error| panic!("{command:?}: {error}; run `make test`"));
        Self { process: Running(process), output, deadline: Instant::now() + TIME_LIMIT }
    }

    /// `line` is the name of a script, and its arguments after the URL.
    fn script(cluster: &Server, line: &str) -> Self {
        let mut words = line.split(' ');
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients");
        let script = script.join(words.next().unwrap());
        let is_python = script.extension().is_some_and(|extension| extension == "py");
        let mut command = Command::new(if is_python { python() } else { "node".into() });
        Self::start(command.arg(script).arg(cluster.url(TENANT)).args(words))
    }

    fn output(&self) -> String {
        std::fs::read_to_string(self.output.path()).unwrap()
    }

    /// Returns early once `is_enough` accepts its output so far.
    fn wait(&mut self, is_enough: impl Fn(&str) -> bool) {
        while self.process.0.try_wait().unwrap().is_none() && !is_enough(&self.output()) {
            assert!(Instant::now() < self.deadline, "the client hangs:\n{}", self.output());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Requires success, and returns all that it printed.
    pub fn finish(mut self) -> String {
        self.wait(|_| false);
        let status = self.process.0.wait().unwrap();
        assert!(status.success(), "{status}:\n{}", self.output());
        self.output()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.process.0.id() as i32), Signal::SIGKILL);
    }
}

fn python() -> PathBuf {
    let default = || std::env::home_dir().unwrap().join(".cache/roost");
    std::env::var_os("ROOST_CACHE")
        .map_or_else(default, PathBuf::from)
        .join("clients/python/bin/python")
}

fn playground(tenant_flags: &str) -> Server {
    let cluster = Server::start(&["playground"]);
    cluster.create_tenant(TENANT, tenant_flags);
    cluster
}

/// Each script starts with an empty tenant.
fn run_scripts(tenant_flags: &str, lines: &[&str]) {
    let cluster = playground(tenant_flags);
    for line in lines {
        println!("running {line}");
        Client::script(&cluster, line).finish();
        let _: () = run(&mut cluster.connect(TENANT), "FLUSHALL");
    }
}

#[test]
fn redis_py_works_in_both_protocols() {
    run_scripts("", &["redis_py.py 2", "redis_py.py 3"]);
}

#[test]
fn ioredis_and_node_redis_work() {
    run_scripts("", &["ioredis.js", "node_redis.js"]);
}

#[test]
fn a_password_with_no_user_reaches_the_tenant_that_it_names_or_none() {
    let server = Server::serve();
    let mut tenant = server.create_tenant(TENANT, "");
    for script in ["password_only.py", "password_only.js"] {
        Client::script(&server, script).finish();
    }
    assert_eq!(run::<u64>(&mut tenant, "GET logins"), 8);
    assert_eq!(run::<u64>(&mut server.connect("default"), "DBSIZE"), 0);
}

#[test]
fn cluster_and_plain_clients_work_on_a_sharded_tenant() {
    run_scripts(SHARDED, &["redis_py_cluster.py", "ioredis.js cluster", "redis_py.py 3"]);
}

#[test]
fn celery_runs_its_tasks() {
    run_scripts("", &["celery_tasks.py"]);
}

#[test]
fn rq_runs_its_jobs() {
    run_scripts("", &["rq_jobs.py"]);
}

#[test]
fn bullmq_runs_its_jobs() {
    run_scripts("", &["bullmq.js"]);
}

#[test]
fn django_caches_pages_and_sessions() {
    run_scripts("", &["django_cache.py"]);
}

#[test]
fn a_queue_finishes_a_thousand_jobs_while_its_leader_is_killed() {
    let cluster = playground("");
    let mut connection = cluster.connect(TENANT);
    let leader = cluster.leader(TENANT);
    let mut client = Client::script(&cluster, "thousand_jobs.js");
    client.wait(|output| output.contains("running\n"));
    let waiting: u64 = run(&mut connection, "LLEN bull:thousand:wait");
    signal(leader.pid, Signal::SIGKILL);
    client.finish();
    assert!(waiting > 0, "the kill came too late to matter");
    assert_eq!(run::<u64>(&mut connection, "ZCARD bull:thousand:completed"), 1000);
    until("another leads", || (cluster.leader(TENANT).name != leader.name).then_some(()));
}

#[test]
fn redis_cli_loads_lists_and_sizes_keys() {
    const STRINGS: usize = 2000;
    let mut commands = tempfile::tempfile().unwrap();
    for number in 0..STRINGS {
        write!(commands, "SET item:{number} {number}\r\nRPUSH queue {number}\r\n").unwrap();
    }
    let cluster = playground("");
    cluster.create_tenant("sharded", SHARDED);
    for tenant in [TENANT, "sharded"] {
        let redis_cli = |arguments: &[&str], mut input: File| {
            input.rewind().unwrap();
            let mut command = Command::new("redis-cli");
            command.args(["--no-auth-warning", "-u", &cluster.url(tenant)]).args(arguments);
            Client::start(command.stdin(input)).finish()
        };
        let nothing = || tempfile::tempfile().unwrap();

        let loaded = redis_cli(&["--pipe"], commands.try_clone().unwrap());
        assert!(loaded.contains(&format!("errors: 0, replies: {}", 2 * STRINGS)), "{loaded}");

        let listed = redis_cli(&["--scan", "--pattern", "item:*"], nothing());
        let expected = (0..STRINGS).map(|number| format!("item:{number}"));
        assert_eq!(BTreeSet::from_iter(listed.lines().map(String::from)), expected.collect());

        let sizes = redis_cli(&["--bigkeys"], nothing());
        assert!(sizes.contains(&format!("Sampled {} keys", STRINGS + 1)), "{sizes}");
        assert!(sizes.contains(&format!("queue\"' has {STRINGS} items")), "{sizes}");
    }
}
