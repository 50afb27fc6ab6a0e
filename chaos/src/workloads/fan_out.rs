//! MSETs over many slots. One that was acknowledged wrote every key, and one that was refused none.

use anyhow::Result;
use fastrand::Rng;

use super::Workload;
use crate::checks::tokens::Tokens;
use crate::client::Client;

#[derive(Default)]
pub struct FanOut(Tokens);

impl Workload for FanOut {
    fn name(&self) -> &'static str {
        "fan-out"
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let tokens: Vec<_> = (0..rng.usize(2..5)).map(|_| client.token()).collect();
        let pairs: Vec<_> = tokens.iter().map(|token| format!("{token} {token}")).collect();
        let call = client.run_one(format!("MSET {}", pairs.join(" ")))?;
        tokens.into_iter().for_each(|token| self.0.record(token, &call));
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let values: Vec<Option<String>> =
            client.read(format!("MGET {}", self.0.all().join(" ")))?;
        self.0.check(&values.into_iter().flatten().collect::<Vec<_>>(), 0)
    }
}
