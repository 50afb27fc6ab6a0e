//! What a script may reach in a sharded tenant: the slot of its declared keys.
//!
//! Invariant: no rule here looks at the partition, so a split never changes what a script does.

use roost_redis::glob;
use roost_redis::slot::{Slot, SlotRange};
use roost_redis::table::{Command, Spread};

use crate::args::Args;
use crate::commands::scan::Options;
use crate::error::{Error, Result};

const NO_DECLARED_KEY: Error = Error::new(
    "ERR Script attempted to access a non local key in a cluster node. In a sharded tenant, a \
     script that uses keys must be given one of them in KEYS",
);
const OTHER_SLOT: Error =
    Error::new("ERR Script attempted to access keys that do not hash to the same slot");

/// Refuses a command that reaches beyond `own`. Gives the slots for a listing to cover.
pub fn confine(command: &Command, own: Option<Slot>) -> Result<Option<SlotRange>> {
    let listed = match (command.spec.name, command.spec.spread) {
        (_, Spread::Refused(reason)) => return Err(Error::new(reason)),
        (_, Spread::OneSlot | Spread::ByKey(_)) => {
            for key in command.keys() {
                if Slot::of(key) != own.ok_or(NO_DECLARED_KEY)? {
                    return Err(OTHER_SLOT);
                }
            }
            return Ok(None);
        }
        ("scan", _) => {
            let pattern = Options::for_keys(Args(&command.args[2..]))?.pattern;
            pattern.and_then(|pattern| named_slot(pattern)).map(|named| named.slot)
        }
        ("keys", _) => {
            named_slot(&command.args[1]).filter(|named| named.is_only).map(|named| named.slot)
        }
        _ => None,
    };
    match listed {
        Some(slot) if listed == own => Ok(Some(SlotRange { start: slot.0, end: slot.0 + 1 })),
        _ => Err(Error::built(format!(
            "ERR {} would reach beyond the script's hash slot in a sharded tenant. Send it outside \
             the script, or SCAN with a MATCH that has the hash tag of KEYS[1], such as {{tag}}*",
            command.spec.name.to_uppercase()
        ))),
    }
}

#[derive(Debug, PartialEq)]
struct Named {
    slot: Slot,
    /// No key of another slot matches. A wildcard before the tag could match an earlier tag.
    is_only: bool,
}

/// The slot of the hash tag that a pattern spells out, or of the one key that it does.
fn named_slot(pattern: &[u8]) -> Option<Named> {
    if let Some(key) = glob::literals(pattern).collect::<Option<Vec<_>>>() {
        return Some(Named { slot: Slot::of(&key), is_only: true });
    }
    let mut items = glob::literals(pattern);
    let before = items.by_ref().take_while(|&item| item != Some(b'{'));
    let is_only = before.filter(Option::is_none).count() == 0;
    let mut tag = Vec::new();
    loop {
        match items.next()?? {
            b'}' => return (!tag.is_empty()).then(|| Named { slot: Slot::of(&tag), is_only }),
            byte => tag.push(byte),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_a_slot_only_by_spelling_it_out() {
        let named = |tag: &str, is_only| Some(Named { slot: Slot::of(tag.as_bytes()), is_only });
        for (pattern, expected) in [
            ("{a}*", named("a", true)),
            ("x}:{a}:?{b}", named("a", true)),
            (r"\{a\*\}*", named("a*", true)),
            ("plain", named("plain", true)),
            ("*:{a}", named("a", false)),
            ("[{]{a}", named("a", false)),
            ("*", None),
            ("a*", None),
            ("{a*}", None),
            ("{a[}]", None),
            ("{}{a}*", None),
        ] {
            assert_eq!(named_slot(pattern.as_bytes()), expected, "{pattern}");
        }
    }
}
