//! Backups in a real S3 server. Every process that uses it is given its address and its keys.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use roost_api::Client;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{PASSWORD, Running, free_ports, roost, run, until};

const KEY_ID: &str = "test-key-id";
const SECRET: &str = "test-secret-key";

struct Minio {
    _process: Running,
    address: String,
    dir: TempDir,
}

impl Minio {
    /// With the bucket `bucket`.
    fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let address = format!("127.0.0.1:{}", free_ports(1));
        fs::create_dir_all(dir.path().join("data/bucket")).unwrap();
        let mut command = Command::new("minio");
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", dir.path());
        command.envs([("MINIO_ROOT_USER", KEY_ID), ("MINIO_ROOT_PASSWORD", SECRET)]);
        command
            .envs(["MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"].map(|it| (it, "off")));
        command.args(["server", "--quiet", "--address", &address]).arg(dir.path().join("data"));
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let _process = Running(process.expect("minio; run `make test`"));
        let agent = ureq::Agent::new_with_config(ureq::Agent::config_builder().proxy(None).build());
        let health = format!("http://{address}/minio/health/cluster");
        until("MinIO is ready", || agent.get(&health).call().ok());
        Self { _process, address, dir }
    }

    /// Inherits no keys, endpoint or proxy.
    fn roost(&self, line: &str) -> Command {
        let mut command = roost();
        command.env_clear().envs(std::env::vars_os().filter(|it| it.0 == "LD_LIBRARY_PATH"));
        command.env("AWS_ENDPOINT_URL", format!("http://{}", self.address));
        command.envs([("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET)]);
        command.args(line.split(' ')).stdin(Stdio::null());
        command
    }

    /// Returns it with its client port and its admin address.
    fn serve(&self) -> (Running, u16, String) {
        until("Roost has its ports", || {
            let port = free_ports(2);
            let dir = self.dir.path().join("roost");
            let mut command = self.roost(&format!("serve --port {port} --admin-port {}", port + 1));
            command.arg("--dir").arg(dir).stdout(Stdio::piped()).stderr(Stdio::null());
            let mut process = Running(command.spawn().unwrap());
            let mut lines = BufReader::new(process.0.stdout.take()?).lines().map_while(Result::ok);
            let is_ready = lines.any(|line| line.contains("redis://"));
            is_ready.then(|| (process, port, format!("127.0.0.1:{}", port + 1)))
        })
    }
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

#[test]
fn backups_go_to_s3_and_come_back_by_hand_and_by_schedule() {
    let minio = Minio::start();
    let (_server, port, address) = minio.serve();
    let command = |line: &str| minio.roost(&format!("{line} --admin {address}"));
    let admin = |line: &str| {
        let output = command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", said(&output));
        String::from_utf8(output.stdout).unwrap()
    };
    let connect = |tenant: &str| {
        let url = format!("redis://{tenant}:{PASSWORD}@127.0.0.1:{port}");
        redis::Client::open(url).unwrap().get_connection().unwrap()
    };
    admin(&format!("tenant create shop --password {PASSWORD} --partitions 2"));
    // More than one request carries, even compressed.
    let mut noise = vec![0; 9 << 20];
    fastrand::fill(&mut noise);
    let mut shop = connect("shop");
    redis::cmd("MSET").arg("noise").arg(&noise).arg("b").arg(1).exec(&mut shop).unwrap();

    let mut wrong = command("backup shop --to s3://bucket/some/prefix");
    let refusal = said(&wrong.env("AWS_SECRET_ACCESS_KEY", "wrong-secret").output().unwrap());
    assert!(refusal.contains("SignatureDoesNotMatch") && !refusal.contains("secret"), "{refusal}");
    admin("backup shop --to s3://bucket/some/prefix");
    admin("restore copy --from s3://bucket/some/prefix/");
    admin(&format!("tenant set copy --password {PASSWORD}"));
    assert!(run::<Vec<u8>>(&mut connect("copy"), "GET noise") == noise);

    run::<()>(&mut shop, "DEL noise");
    admin("backups schedule shop --to s3://bucket/some/prefix --every 1s --keep 1");
    until("a backup has been deleted", || admin("events").contains("deleted backup").then_some(()));
    admin("backups schedule shop --to s3://bucket/some/prefix --every 1d --keep 1");
    let listed = until("one is kept beside the first", || {
        let good = Client::new(&address).backup_status().unwrap().schedules.remove(0).last_good?;
        let listed = command("backups list s3://bucket/some/prefix --json").output().unwrap();
        let listed: Vec<Value> = serde_json::from_slice(&listed.stdout).ok()?;
        (listed.len() == 2 && listed[1]["name"] == *good).then_some(listed)
    });
    assert_eq!([&listed[0]["keys"], &listed[1]["keys"]], [2, 1]);
    let first = admin(&format!("backups verify {}", listed[0]["location"].as_str().unwrap()));
    assert!(first.contains("verified"), "{first}");
    let shown = admin("events --json") + &admin("backups status --json");
    assert!(!shown.contains(SECRET) && !shown.contains(KEY_ID));
}
