//! How soon `roost serve` is back after it was killed at full load.

use std::thread::sleep;
use std::time::Instant;

use anyhow::Result;
use roost_chaos::eventually;

use super::VALUE_BYTES;
use crate::load::{Data, Load};
use crate::run::Run;
use crate::servers::Server;

const TARGET_S: f64 = 5.0;

pub fn run(run: &Run) -> Result<()> {
    let (period, many) = (run.seconds(30.0, 0.5), run.scaled(50, 3));
    run.table(
        &format!(
            "100 writers keep `roost serve` busy for {period:?}. Then it gets SIGKILL, and is started again. \
             The time is until every tenant has taken a write. The target is {TARGET_S} s."
        ),
        "load | writes/s | back after, s | met",
    );
    for (tenants, keys, depth) in [(1, 1000, 16), (many, 1000, 1), (many, 1_000_000, 16)] {
        let name = format!("{tenants} tenants of {keys} keys, pipeline {depth}");
        run.row_if_wanted(&name, || {
            let mut server = Server::roost()?;
            let create = |number| server.tenant(&format!("busy-{number}"), Default::default());
            let tenants = (0..tenants).map(create).collect::<Result<Vec<_>>>()?;
            let endpoints = Vec::from_iter(tenants.iter().map(|it| it.endpoint().clone()));
            let writes = Data::new("key", keys, VALUE_BYTES).writes();
            let running =
                Load::new(&endpoints[0], writes, 100, depth).through(&endpoints).start()?;
            sleep(period);
            let rate = running.take().flawless()?.rate();

            let killed = Instant::now();
            server.crash_and_restart()?;
            drop(running);
            for endpoint in &endpoints {
                let mut write = redis::cmd("SET");
                write.arg("after").arg(1);
                eventually("it takes a write", || Ok(write.exec(&mut endpoint.connect()?)?))?;
            }
            let seconds = killed.elapsed().as_secs_f64();
            Ok(format!("{rate:.0} | {seconds:.1} | {}", run.verdict(seconds <= TARGET_S)))
        });
    }
    Ok(())
}
