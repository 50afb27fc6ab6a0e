//! Adds to a sorted set that is large from the start, so that its entries hold edits of tree nodes.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Workload, write_tokens};
use crate::checks::tokens::Tokens;
use crate::client::Client;

const FIRST_MEMBERS: usize = 1000;

#[derive(Default)]
pub struct Ranking {
    tokens: Tokens,
}

impl Workload for Ranking {
    fn name(&self) -> &'static str {
        "ranking"
    }

    fn prepare(&self, client: &mut Client) -> Result<()> {
        let members = String::from_iter((0..FIRST_MEMBERS).map(|rank| format!(" {rank} _{rank}")));
        client.insist(&[format!("ZADD ranking{members}")]).map(drop)
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let score = rng.usize(..FIRST_MEMBERS);
        write_tokens(client, rng, &self.tokens, |token| format!("ZADD ranking {score} {token}"))
            .map(drop)
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let members: Vec<String> = client.read("ZRANGE ranking 0 -1".into())?;
        let (first, added): (Vec<_>, _) = members.into_iter().partition(|it| it.starts_with('_'));
        let expected = (0..FIRST_MEMBERS).map(|rank| format!("_{rank}"));
        ensure!(first.into_iter().eq(expected), "its first members have changed");
        self.tokens.check(&added, 0)
    }
}
