//! Pipelined APPENDs to one string, whose final value is the order in which they took effect.

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::{Workload, write_tokens};
use crate::checks::tokens::{Tokens, check_order};
use crate::client::Client;

#[derive(Default)]
pub struct Append {
    tokens: Tokens,
    /// The string's length after each acknowledged append.
    lengths: Mutex<Vec<usize>>,
}

impl Workload for Append {
    fn name(&self) -> &'static str {
        "append"
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        for call in
            write_tokens(client, rng, &self.tokens, |token| format!("APPEND append {token},"))?
        {
            self.lengths.lock().extend(call.reply::<usize>()?);
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let text = client.read::<Option<String>>("GET append".into())?.unwrap_or_default();
        let found: Vec<_> = text.split_terminator(',').map(String::from).collect();
        self.tokens.check(&found, 0)?;
        let mut lengths = self.lengths.lock();
        lengths.sort_unstable();
        let ends_a_token = |&length: &usize| text.as_bytes().get(length - 1) == Some(&b',');
        ensure!(
            lengths.is_sorted_by(|a, b| a < b) && lengths.iter().all(ends_a_token),
            "APPEND returned a length that the string never had"
        );
        check_order(&found)
    }
}
