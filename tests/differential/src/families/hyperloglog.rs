use super::{Family, rule};
use crate::pattern::{Dice, Term};

pub const FAMILY: Family = Family {
    name: "hyperloglog",
    terms: &[
        ("header", Term::Pattern(r"HYLL(6#\x01|\x00|\x02)\x00\x00\x00<cached>")),
        ("cached", Term::Pattern(r"\x07\x00\x00\x00\x00\x00\x00(\x00|3#\x80)")),
        ("runs", Term::Pattern(r"|\x7f\xff|\x7f\xfe|\x7f|\x7f\xff\x80|\x83\x7f\xfb|\xff\x7f\xfe")),
        ("crowded-runs", Term::Code(crowded_runs)),
        ("dense-registers", Term::Code(dense_registers)),
    ],
    checks: &[],
    rules: &[
        rule(60, "PFADD <hll> {<member>|<0..99999>}0..6"),
        // The sparse encoding ends at some 1,700 elements.
        rule(3, "PFADD <hll> {<0..99999>}300..900"),
        rule(20, "PFCOUNT <hll>"),
        rule(6, "PFCOUNT {<hll>}2..3"),
        rule(6, "PFMERGE <hll> {<hll>}0..3"),
        rule(15, "(GET|STRLEN) <hll>"),
        rule(2, r"SET <hll> HYLL\x01\x00\x00\x00<cached><crowded-runs>").undamaged(),
        rule(1, r"SET <hll> HYLL\x00\x00\x00\x00<cached><dense-registers>").undamaged(),
        // PFADD stays away from these: in Redis it can fail halfway.
        rule(5, "SET corrupt <header><runs>; (PFCOUNT|PFCOUNT <hll>|PFMERGE <hll>) corrupt"),
    ],
};

/// Valid runs in which ranks often have equal neighbours, so that edits split and join them.
fn crowded_runs(dice: &mut Dice) -> Vec<u8> {
    let count = dice.rng.choice([500, 2980, 4000]).unwrap_or_default();
    let mut runs: Vec<_> = (0..count).map(|_| dice.rng.u8(0x80..0x88)).collect();
    let covered: u16 = runs.iter().map(|run| u16::from(run & 3) + 1).sum();
    runs.extend((0x4000 | (16_383 - covered)).to_be_bytes());
    runs
}

/// Any ranks, also those that no hash can give.
fn dense_registers(dice: &mut Dice) -> Vec<u8> {
    let mask = dice.rng.choice([0x00, 0x41, 0xcf, 0xff]).unwrap_or_default();
    let floor = dice.rng.choice([0x00, 0x00, mask]).unwrap_or_default();
    (0..12_288).map(|_| dice.rng.u8(..) & mask | floor).collect()
}
