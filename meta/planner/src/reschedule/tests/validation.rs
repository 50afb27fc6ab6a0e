use super::*;

fn sample() -> Pool {
    let mut pool = nodes("abé");
    put(&mut pool, (7, 0), &[0, 1], 1.0, 1.0);
    pool
}

#[test]
fn a_senseless_pool_is_refused_with_the_place() {
    let refuses = |damage: fn(&mut Pool), expected: &str| {
        let mut pool = sample();
        damage(&mut pool);
        let error = plan(&pool, Options::default()).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    };
    refuses(|p| p.nodes.clear(), "at least one node");
    refuses(|p| p.nodes[2].id = 0.into(), "nodes[2] (id 0): nodes[0] has the same id");
    refuses(|p| p.nodes[1].ru_capacity = 0.0, "nodes[1] (id 1): ru_capacity is 0.0");
    refuses(|p| p.nodes[1].storage_capacity = f64::INFINITY, "storage_capacity is inf");
    refuses(|p| p.replicas[1].node = 9.into(), "[1] (tenant 7, partition 0): there is no node 9");
    refuses(|p| p.replicas[1].node = "1".into(), "a number in one place and a string in another");
    refuses(|p| p.replicas[1].node = 0.into(), "replicas[0] already puts this partition on node 0");
    refuses(|p| p.replicas[1].ru.truncate(23), "ru needs 24 hourly loads, and has 23");
    refuses(|p| p.replicas[1].ru[5] = f64::NAN, "ru[5] is NaN");
    refuses(|p| p.replicas[1].storage = -1.0, "storage is -1.0");
    refuses(|p| p.replicas.iter_mut().for_each(|r| r.leader = true), "replicas[0] already leads");
    refuses(|p| p.replicas[0].leader_ru = Some(vec![0.0; 24]), "needs \"leader\": true");
    refuses(
        |p| (p.replicas[0].leader, p.replicas[0].leader_ru) = (true, Some(vec![2.0; 24])),
        "leader_ru[0] is above ru[0]",
    );
}
