//! Any bytes as a dump, through the check that `roost import` makes before it writes.
//!
//! An input is one value: its type code, and then its encoding. It is read in a dump of Redis and
//! in one of Valkey, where it may as well be any other records, and is given to RESTORE too.

#![no_main]

use libfuzzer_sys::fuzz_target;
use roost_engine::testing::Partition;
use roost_import::{Progress, check};
use roost_rdb::{Encoder, payload};
use roost_redis::Reply;

/// A checksum of zero is not checked.
const END: &[u8] = b"\xff\0\0\0\0\0\0\0\0";

fuzz_target!(|input: &[u8]| {
    let survey = |parts: &[&[u8]]| check(&parts.concat()[..], &Progress::default()).ok();
    survey(&[b"VALKEY080", input, END]);
    let Some((code, value)) = input.split_at_checked(1) else { return };
    let checked = survey(&[b"REDIS0014", code, b"\x01k", value, END]);

    let mut partition = Partition::new();
    let sealed = payload::seal(Encoder(input.to_vec()));
    if partition.run_args(vec!["RESTORE".into(), "k".into(), "0".into(), sealed]) == Reply::OK {
        assert_eq!(checked.map(|survey| survey.keys), Some(1), "the check refused a sound value");
        partition.audit();
    }
});
