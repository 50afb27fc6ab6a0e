//! A stream with a consumer group. Each entry is delivered once, and stays pending until it is
//! acknowledged, even if the reply that delivered it was lost.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use redis::Value;

use super::{Workload, script, write_tokens};
use crate::checks::tokens::{Tokens, check_order};
use crate::client::{Client, Outcome};

#[derive(Default)]
pub struct StreamGroup {
    tokens: Tokens,
    /// The ids that were delivered, with what became of their XACK.
    delivered: Mutex<HashMap<String, Outcome>>,
}

fn items(reply: &Value) -> &[Value] {
    reply.as_sequence().unwrap_or_default()
}

/// The text at `path` within each item of `list`.
fn column(list: &Value, path: &[usize]) -> Result<Vec<String>> {
    let cell =
        |row| path.iter().fold(row, |value, &at| items(value).get(at).unwrap_or(&Value::Nil));
    items(list).iter().map(|row| Ok(redis::from_redis_value_ref(cell(row))?)).collect()
}

fn read_new(consumer: &str, count: usize) -> String {
    format!("XREADGROUP GROUP workers {consumer} COUNT {count} STREAMS stream >")
}

/// The ids in a reply to XREADGROUP.
fn ids(reply: &Value) -> Result<Vec<String>> {
    items(reply).first().map_or(Ok(Vec::new()), |stream| column(&items(stream)[1], &[0]))
}

impl Workload for StreamGroup {
    fn name(&self) -> &'static str {
        "stream"
    }

    fn prepare(&self, client: &mut Client) -> Result<()> {
        // It may be repeated after a timeout, and the group then exists.
        let create = "redis.pcall('xgroup', 'create', KEYS[1], 'workers', '$', 'mkstream')";
        client.read(format!("{} 1 stream", script(create)))
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        if rng.bool() {
            return write_tokens(client, rng, &self.tokens, |token| {
                format!("XADD stream * token {token}")
            })
            .map(drop);
        }
        let Some(reply) = client.run_one(read_new(&index.to_string(), 2))?.reply()? else {
            return Ok(());
        };
        let ids = ids(&reply)?;
        let acknowledgements: Vec<_> =
            ids.iter().map(|id| format!("XACK stream workers {id}")).collect();
        for (id, call) in ids.into_iter().zip(client.run(&acknowledgements)?) {
            ensure!(call.reply()? != Some(0), "{id} was delivered, but was not pending");
            if self.delivered.lock().insert(id.clone(), call.outcome).is_some() {
                bail!("{id} was delivered twice");
            }
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let entries = client.read("XRANGE stream - +".into())?;
        let tokens = column(&entries, &[1, 1])?;
        self.tokens.check(&tokens, 0)?;
        check_order(&tokens)?;

        let delivered = self.delivered.lock();
        for id in ids(&client.read(read_new("last", tokens.len() + 1))?)? {
            ensure!(!delivered.contains_key(&id), "{id} was delivered twice");
        }
        let pending = client.read(format!("XPENDING stream workers - + {}", tokens.len() + 1))?;
        let pending: HashSet<_> = column(&pending, &[0])?.into_iter().collect();
        for id in column(&entries, &[0])? {
            match (delivered.get(&id), pending.contains(&id)) {
                (Some(Outcome::Done(_)), true) => bail!("{id} was acknowledged, but is pending"),
                (None | Some(Outcome::DidNotRun), false) => {
                    bail!("{id} is neither acknowledged nor pending")
                }
                _ => {}
            }
        }
        Ok(())
    }
}
