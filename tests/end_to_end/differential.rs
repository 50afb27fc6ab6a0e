//! Random commands go to `roost serve` and to real Redis, which must agree.

use roost_differential::{Plan, Servers};

use crate::support::{Server, real_redis};

/// Enough to reach every command. `make differential` asks for more.
const QUICK_SEEDS: u64 = 100;

#[test]
fn replies_and_contents_equal_those_of_redis() {
    let seeds =
        std::env::var("DIFFERENTIAL_SEEDS").map_or(QUICK_SEEDS, |seeds| seeds.parse().unwrap());
    let (server, (_redis, oracle)) = (Server::serve(), real_redis());
    let plan = Plan { seeds: 0..seeds, commands_per_seed: 500, families: Vec::new() };
    let report = roost_differential::run(Servers { subject: server.address(), oracle }, &plan);
    let report = report.unwrap_or_else(|error| panic!("{error}"));
    println!("{report}");
    assert_eq!(report.unexercised(), [""; 0]);
}
