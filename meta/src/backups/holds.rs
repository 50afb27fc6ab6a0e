//! Which backups a schedule holds beyond `--keep`: the last from before each large loss of data.
//!
//! A hold is stored before any backup is deleted, since the one that shows the loss may go next.

use roost_backup::Scheduled;
use roost_proto::backup::Hold;

pub const HOLD_DAYS: u64 = 30;
const HOLD_MS: u64 = HOLD_DAYS * 86_400_000;
const MAX_HOLDS: usize = 3;

/// `backups` are oldest first, and so is the result.
pub fn update(earlier: &[Hold], backups: &[Scheduled], now_ms: u64) -> Vec<Hold> {
    let mut holds = earlier.to_vec();
    for (position, backup) in backups.iter().enumerate() {
        let is_held = earlier.iter().any(|hold| hold.backup == backup.name);
        if !is_held && let Some(loss) = loss_after(backup, &backups[position + 1..]) {
            holds.push(Hold {
                backup: backup.name.clone(),
                keys: backup.amount.keys,
                bytes: backup.amount.bytes,
                until_ms: loss.started_ms.saturating_add(HOLD_MS),
            });
        }
    }
    holds.retain(|hold| now_ms < hold.until_ms);
    holds.sort_by(|a, b| a.backup.cmp(&b.backup));
    // The small losses of a tenant that has just been emptied must not push out the large one.
    while holds.len() > MAX_HOLDS {
        let smallest = (0..holds.len() - 1).min_by_key(|&position| holds[position].bytes);
        holds.remove(smallest.expect("there are several"));
    }
    holds
}

/// The first backup with much less, unless one before that has about as much and so stands for
/// `backup`. A loss may take several backups to complete.
fn loss_after<'a>(backup: &Scheduled, later: &'a [Scheduled]) -> Option<&'a Scheduled> {
    let mut declining = later.iter().take_while(|it| it.amount.is_notably_less_than(backup.amount));
    declining.find(|it| it.amount.is_much_less_than(backup.amount))
}

#[cfg(test)]
mod tests {
    use roost_backup::{Amount, surplus};

    use super::*;

    /// Takes a backup a day, with these numbers of keys. Returns the keys of those that are left.
    fn left_after(keep: u32, keys: &[u64]) -> Vec<u64> {
        let (mut backups, mut holds) = (Vec::new(), Vec::new());
        for (day, &keys) in (0..).zip(keys) {
            let name = format!("{day:03}");
            let started_ms = day * 86_400_000;
            let amount = Amount { keys, bytes: keys * 1000 };
            backups.push(Scheduled { name: name.clone(), started_ms, amount });
            holds = update(&holds, &backups, started_ms);
            let held = Vec::from_iter(holds.iter().map(|hold| hold.backup.clone()));
            let deleted = surplus(&backups, &name, keep, &held);
            backups.retain(|backup| !deleted.contains(&backup.name));
        }
        backups.iter().map(|backup| backup.amount.keys).collect()
    }

    #[test]
    fn the_last_backup_before_a_loss_stays_though_the_tenant_fills_again() {
        assert_eq!(left_after(2, &[1000, 900, 800, 700]), [800, 700]);
        assert_eq!(left_after(1, &[1001, 1000, 0, 600, 2000]), [1000, 2000]);
        assert_eq!(left_after(3, &[1001, 1000, 600, 350, 351, 352]), [1000, 350, 351, 352]);
    }

    #[test]
    fn holds_are_bounded_in_time_and_number() {
        let emptied = |days| [vec![1000], vec![0; days]].concat();
        assert_eq!(left_after(1, &emptied(30)), [1000, 0]);
        assert_eq!(left_after(1, &emptied(31)), [0]);
        assert_eq!(left_after(40, &emptied(40)), [0; 40]);
        assert_eq!(left_after(1, &[1000, 0, 7, 0, 9, 0, 8, 0, 3, 0]), [1000, 9, 3, 0]);
    }
}
