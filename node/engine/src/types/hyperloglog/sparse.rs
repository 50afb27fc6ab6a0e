//! Registers as runs of equal ranks.
//!
//! ```text
//! 00llllll           1 to 64 zeros
//! 01llllll llllllll  1 to 16,384 zeros
//! 1rrrrrll           1 to 4 registers of rank 1 to 32
//! ```
//! The same registers can be cut into runs in many ways. Edits make the cuts that Redis makes,
//! since they show in GET and decide when the value turns dense.

use smallvec::SmallVec;

use super::registers::{REGISTERS, Registers};
use super::{CORRUPT, HEADER_BYTES};
use crate::error::Result;

const MAX_RANK: u8 = 32;
const MAX_RANKED_LENGTH: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;

/// The default of Redis's `hll-sparse-max-bytes`, which counts the header too.
const MAX_BYTES: usize = 3000 - HEADER_BYTES;

/// How many runs are looked at after an edit, for neighbours that can be joined.
const JOIN_STEPS: usize = 5;

pub struct Sparse(pub Vec<u8>);

pub enum Raised {
    Yes,
    AlreadyAsHigh,
    /// Nothing was changed: it takes the dense encoding.
    DoesNotFit,
}

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    length: usize,
}

impl Run {
    fn encode(self) -> SmallVec<[u8; 2]> {
        let Some(extra) = self.length.checked_sub(1) else { return SmallVec::new() };
        match self.rank {
            0 if self.length <= MAX_SHORT_ZEROS => SmallVec::from_slice(&[extra as u8]),
            0 => SmallVec::from_buf((0x4000 | extra as u16).to_be_bytes()),
            rank => SmallVec::from_slice(&[0x80 | (rank - 1) << 2 | extra as u8]),
        }
    }
}

impl Sparse {
    pub fn empty() -> Self {
        Self(Run { rank: 0, length: REGISTERS }.encode().to_vec())
    }

    pub fn registers(&self) -> Result<Registers> {
        let mut ranks = Vec::with_capacity(REGISTERS);
        let mut at = 0;
        while ranks.len() < REGISTERS {
            let (run, next) = self.run_at(at).ok_or(CORRUPT)?;
            ranks.resize(ranks.len() + run.length, run.rank);
            at = next;
        }
        let is_whole = ranks.len() == REGISTERS && at == self.0.len();
        is_whole.then_some(Registers(ranks)).ok_or(CORRUPT)
    }

    /// Like Redis, this notices corruption only if the runs end before `index`.
    pub fn raise(&mut self, index: usize, rank: u8) -> Result<Raised> {
        if rank > MAX_RANK {
            return Ok(Raised::DoesNotFit);
        }
        let mut previous = 0;
        let mut at = 0;
        let mut before = index;
        let (run, next) = loop {
            let (run, next) = self.run_at(at).ok_or(CORRUPT)?;
            if before < run.length {
                break (run, next);
            }
            previous = at;
            at = next;
            before -= run.length;
        };
        if run.rank >= rank {
            return Ok(Raised::AlreadyAsHigh);
        }
        let after = run.length - before - 1;
        let parts =
            [Run { length: before, ..run }, Run { rank, length: 1 }, Run { length: after, ..run }];
        let parts: SmallVec<[u8; 5]> = parts.into_iter().flat_map(Run::encode).collect();
        let growth = parts.len().saturating_sub(next - at);
        if growth > 0 && self.0.len() + growth > MAX_BYTES {
            return Ok(Raised::DoesNotFit);
        }
        self.0.splice(at..next, parts);
        self.join_from(previous);
        Ok(Raised::Yes)
    }

    fn join_from(&mut self, mut at: usize) {
        for _ in 0..JOIN_STEPS {
            let Some((run, next)) = self.run_at(at) else { return };
            let joined = self.run_at(next).and_then(|(neighbour, end)| {
                let length = run.length + neighbour.length;
                let fits =
                    run.rank > 0 && run.rank == neighbour.rank && length <= MAX_RANKED_LENGTH;
                fits.then_some((Run { length, ..run }, end))
            });
            match joined {
                Some((joined, end)) => drop(self.0.splice(at..end, joined.encode())),
                None => at = next,
            }
        }
    }

    /// The run that begins at byte `at`, and where the next one begins.
    fn run_at(&self, at: usize) -> Option<(Run, usize)> {
        let (rank, extra, bytes) = match self.0[at..] {
            [byte @ 0x00..=0x3f, ..] => (0, byte.into(), 1),
            [high @ 0x40..=0x7f, low, ..] => (0, u16::from_be_bytes([high & 0x3f, low]), 2),
            [byte @ 0x80..=0xff, ..] => ((byte >> 2 & 0x1f) + 1, (byte & 3).into(), 1),
            _ => return None,
        };
        Some((Run { rank, length: usize::from(extra) + 1 }, at + bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn runs_hold_the_highest_rank_of_each_register(
            raises in vec((prop_oneof![0..12usize, 0..200usize, 16_380..REGISTERS], 1..4u8), 0..80),
        ) {
            let (mut sparse, mut model) = (Sparse::empty(), Registers::empty());
            for (index, rank) in raises {
                let raised = matches!(sparse.raise(index, rank), Ok(Raised::Yes));
                prop_assert_eq!(raised, model.0[index] < rank);
                model.0[index] = model.0[index].max(rank);
            }
            prop_assert!(sparse.registers() == Ok(model));
        }

        #[test]
        fn editing_neither_causes_nor_hides_corruption(
            bytes in vec(any::<u8>(), 0..12),
            (index, rank) in (0..REGISTERS, 1..52u8),
        ) {
            let mut sparse = Sparse(bytes);
            let was_valid = sparse.registers().is_ok();
            prop_assert!(sparse.raise(index, rank).is_ok() || !was_valid);
            prop_assert_eq!(sparse.registers().is_ok(), was_valid);
        }
    }
}
