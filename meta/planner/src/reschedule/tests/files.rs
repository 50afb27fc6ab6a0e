use super::*;

fn sample() -> Pool {
    let mut pool = nodes("abé");
    put(&mut pool, (7, 0), &[0, 1], 1.0, 1.0);
    pool
}

#[test]
fn a_file_reads_the_same_in_every_encoding() {
    let text = serde_json::to_string_pretty(&sample()).unwrap();
    for text in [format!("\u{feff}{text}"), text] {
        let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [wide(u16::to_le_bytes), wide(u16::to_be_bytes), text.as_bytes().to_vec()] {
            assert_eq!(Pool::from_json(&bytes), Ok(sample()));
        }
    }
}

#[test]
fn a_bad_file_is_refused_with_the_place() {
    let cases: [(&[u8], &str); 7] = [
        (b"", "line 1, column 0: not valid JSON"),
        (b"{\n\"nodes\": \"\xe9\"}", "line 2: this is not UTF-8"),
        (b"{\"nodes\": []}", "missing field `replicas`"),
        (b"{\"nodes\": [\n{\"drainng\": true}]}", "line 2, column 10, near `{\"drainng\""),
        (b"{\"nodes\": [{\"id\": -1}]}", "expected a name, or a whole number"),
        (b"{\"replicas\": [{\"storage\": NaN}]}", "\"storage\": NaN"),
        (b"{\"replicas\": [{\"storage\": 1e999}]}", "number out of range"),
    ];
    for (bytes, expected) in cases {
        let error = Pool::from_json(bytes).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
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
