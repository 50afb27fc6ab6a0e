//! `roost rebalance --from` and `roost simulate`, on generated files.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::roost;

/// Runs a command whose arguments are separated by spaces, and end with `path`.
fn run_on(line: &str, path: &Path) -> (Option<i32>, String, String) {
    let output = roost().args(line.split(' ')).arg(path).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code(), text(output.stdout), text(output.stderr))
}

fn rebalance(flags: &str, pool: &[u8]) -> (Option<i32>, String, String) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("pool.json");
    std::fs::write(&path, pool).unwrap();
    run_on(&format!("rebalance{flags} --from"), &path)
}

#[track_caller]
fn plan(flags: &str, pool: &Value) -> (Value, String) {
    let (code, plan, summary) = rebalance(flags, pool.to_string().as_bytes());
    assert_eq!(code, Some(0), "{summary}");
    (serde_json::from_str(&plan).unwrap(), summary)
}

/// Twelve nodes, whose number modulo 3 is their zone. The first six have all the replicas.
fn lopsided_pool() -> Value {
    let mut rng = fastrand::Rng::with_seed(1);
    let node =
        |id: u64| json!({"id": id, "zone": id % 3, "ru_capacity": 1000, "storage_capacity": 1000});
    let mut replicas = Vec::new();
    for partition in 0..60 {
        let (ru, storage): (Vec<_>, _) =
            ((0..24).map(|_| rng.u32(10..40)).collect(), rng.u32(10..40));
        replicas.extend((0..3).map(|zone| {
            let tenant = format!("t{}", partition / 3);
            let node = zone + 3 * rng.u64(0..2);
            json!({"tenant": tenant, "partition": partition, "node": node, "ru": ru, "storage": storage})
        }));
    }
    json!({"nodes": (0..12).map(node).collect::<Vec<_>>(), "replicas": replicas})
}

#[test]
fn a_plan_evens_out_a_pool_within_its_zones_and_then_rests() {
    let mut pool = lopsided_pool();
    let (short, summary) = plan(" --max-moves 2", &pool);
    assert!(summary.contains("stops at --max-moves"), "{summary}");
    let (whole, summary) = plan("", &pool);
    let moves = whole["moves"].as_array().unwrap();
    assert_eq!(short["moves"].as_array().unwrap()[..], moves[..2]);
    assert!(summary.starts_with(&format!("{} moves (", moves.len())), "{summary}");

    let replicas = pool["replicas"].as_array_mut().unwrap();
    for step in moves {
        let is_moved =
            |r: &&mut Value| r["partition"] == step["partition"] && r["node"] == step["from"];
        let replica = replicas.iter_mut().find(is_moved).unwrap();
        assert_eq!(replica["tenant"], step["tenant"]);
        replica["node"] = step["to"].clone();
    }
    let number = |value: &Value| value.as_u64().unwrap();
    let zones = replicas.iter().map(|r| (number(&r["partition"]), number(&r["node"]) % 3));
    assert_eq!(zones.collect::<BTreeSet<_>>().len(), replicas.len());
    let mut stored = [0; 12];
    replicas.iter().for_each(|r| stored[number(&r["node"]) as usize] += number(&r["storage"]));
    assert!(stored.iter().all(|bytes| (280..470).contains(bytes)), "{stored:?}");

    let (again, summary) = plan("", &pool);
    assert_eq!(again["moves"], json!([]));
    assert!(summary.starts_with("No move is worth making."), "{summary}");
}

#[test]
fn transfers_and_stranded_replicas_are_listed_apart_from_moves() {
    let node = |id| json!({"id": id, "zone": id, "ru_capacity": 100, "storage_capacity": 100});
    let follower = |partition, node| json!({"tenant": "shop", "partition": partition, "node": node, "ru": vec![5; 24], "storage": 10});
    let mut pool = json!({
        "nodes": [node("a"), node("b"), node("c")],
        "replicas": ([0, 1].map(|p| ["a", "b", "c"].map(|node| follower(p, node))).concat()),
    });
    pool["nodes"][2]["draining"] = true.into();
    for index in [0, 3] {
        let leader = &mut pool["replicas"][index];
        leader["leader"] = true.into();
        leader["ru"] = vec![35; 24].into();
        leader["leader_ru"] = vec![30; 24].into();
    }
    let (plan, summary) = plan("", &pool);
    assert_eq!((&plan["moves"], &plan["transfers"][0]["to"]), (&json!([]), &json!("b")));
    assert_eq!(plan["stranded"].as_array().unwrap().len(), 2);
    assert!(summary.starts_with("0 moves and 1 leader transfer,"), "{summary}");
    assert!(summary.contains("partition 1 stays on draining node c"), "{summary}");
}

#[test]
fn a_file_from_windows_is_read_and_a_bad_one_is_refused_with_the_place() {
    let mut pool = lopsided_pool();
    let wide: Vec<_> =
        format!("\u{feff}{pool}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(rebalance("", &wide), rebalance("", pool.to_string().as_bytes()));

    pool["replicas"][4]["node"] = 99.into();
    let unknown = "pool.json: replicas[4] (tenant t0, partition 1): there is no node 99";
    for (text, expected) in [(pool.to_string(), unknown), ("{\n\"nodes\": [,".into(), "line 2")] {
        let (code, plan, error) = rebalance("", text.as_bytes());
        assert_eq!((code, &*plan), (Some(1), ""));
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(rebalance(" --max-moves many", b"{}").0, Some(2));
}

fn write_trace(path: &Path, days: u32) {
    let row = |hour: u32| {
        format!("2026-01-{:02}T{:02}:00:00Z,{}\n", hour / 24 + 1, hour % 24, 100 + hour % 24 * 10)
    };
    std::fs::write(path, format!("time,usage\n{}", (0..days * 24).map(row).collect::<String>()))
        .unwrap();
}

#[test]
fn a_simulation_reports_every_strategy_and_names_a_trace_that_it_cannot_use() {
    let dir = tempfile::tempdir().unwrap();
    let command = "simulate --days 3 --nodes 12 --tenants 2 --forecast-hours 168";
    assert!(run_on(command, dir.path()).2.contains("has no .csv files"));

    write_trace(&dir.path().join("shop.csv"), 14);
    let (code, report, error) = run_on(&format!("{command} --json"), dir.path());
    assert_eq!(code, Some(0), "{error}");
    let report: Value = serde_json::from_str(&report).unwrap();
    let strategies = report["quotas"].as_array().unwrap().iter().map(|row| &row["strategy"]);
    assert_eq!(strategies.collect::<Vec<_>>(), ["fixed", "reactive", "last_week", "forecasting"]);
    let spread = |pool: &str| report[pool]["ru_stddev"].as_f64().unwrap();
    assert!(spread("with_rescheduling") < spread("without_rescheduling"), "{report}");
    let (_, tables, _) = run_on(command, dir.path());
    assert!(tables.starts_with("3 days, 12 nodes, 2 tenants") && tables.contains("RESCHEDULED"));

    write_trace(&dir.path().join("short.csv"), 2);
    let (code, _, error) = run_on(command, dir.path());
    assert_eq!(code, Some(1));
    assert!(error.contains("short.csv: it has usage for 48 hours"), "{error}");
}
