//! How soon a blocked client wakes, and what blocked clients cost while they wait.

use std::io::Write;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use redis::{Connection, InfoDict};
use roost_chaos::wait_until;

use crate::servers::Server;
use crate::{median, pipeline};

const SAMPLES: usize = 501;
const WAITERS: usize = 5000;

/// Before each sample of either kind, so that both start from an idle server.
const REST: Duration = Duration::from_millis(5);
const WATCHED: Duration = Duration::from_secs(10);

pub fn run() -> Result<()> {
    let server = Server::roost()?;
    let (mut producer, mut consumer) = (server.connect()?, server.connect()?);
    let (mut sets, mut wakes) = (Vec::new(), Vec::new());
    for _ in 0..SAMPLES {
        sleep(REST);
        sets.push(pipeline(&mut producer, ["SET key value".into()])?.as_secs_f64() * 1e6);
        consumer
            .send_packed_command(&redis::cmd("BLPOP").arg("jobs").arg(0).get_packed_command())?;
        sleep(REST);
        let pushed = Instant::now();
        producer.send_packed_command(
            &redis::cmd("RPUSH").arg("jobs").arg("job").get_packed_command(),
        )?;
        consumer.recv_response()?.extract_error()?;
        wakes.push(pushed.elapsed().as_secs_f64() * 1e6);
        producer.recv_response()?;
    }
    let (set, wake) = (median(sets), median(wakes));
    println!(
        "Medians of {SAMPLES} alternating samples: a SET takes {set:.0} µs, and from sending RPUSH until"
    );
    println!("BLPOP returns takes {wake:.0} µs. Ratio: {:.2}. Target: at most 2.\n", wake / set);

    let idle = busy_share(&server)?;
    let _waiters = block_many(&server, &mut producer)?;
    let waiting = busy_share(&server)?;
    println!(
        "CPU over {WATCHED:?}: {idle:.2}% of a core with no clients, and {waiting:.2}% with {WAITERS} blocked.\n"
    );
    Ok(())
}

fn block_many(server: &Server, observer: &mut Connection) -> Result<Vec<TcpStream>> {
    let block = |waiter| {
        let mut socket = TcpStream::connect(("127.0.0.1", server.port))?;
        socket.write_all(format!("BLPOP queue:{} 0\r\n", waiter % 100).as_bytes())?;
        Ok(socket)
    };
    let waiters = (0..WAITERS).map(block).collect::<Result<_>>()?;
    wait_until("all are blocked", || {
        let info: InfoDict = redis::cmd("INFO").arg("clients").query(observer)?;
        Ok(info.get("blocked_clients") == Some(WAITERS))
    })?;
    Ok(waiters)
}

fn busy_share(server: &Server) -> Result<f64> {
    sleep(Duration::from_secs(1));
    Ok(100.0 * server.busy_cores(WATCHED)?)
}
