use roost_rdb::{CHECKSUM, Encoder, opcode};

use super::*;

/// In the format of Redis 5 and 6.
fn dump(records: &[u8]) -> Vec<u8> {
    let mut file = [b"REDIS0009", records, b"\xff"].concat();
    file.extend(CHECKSUM.checksum(&file).to_le_bytes());
    file
}

fn survey(file: &[u8]) -> Result<DumpStats> {
    check(file, &Progress::default())
}

/// Fields, a script, sizes, both kinds of deadline, and what eviction policies add to a key.
const OLD_RECORDS: &[u8] =
    b"\xfa\x09redis-ver\x065.0.14\xfa\x03lua\x08return 1\xfe\x01\xfb\x03\x02\
    \xfd\xff\xff\xff\x7f\xf8\x40\x80\x00\x01a\xc0\x07\
    \xfc\x01\0\0\0\0\0\0\0\xf9\x05\x00\x03old\x01x\
    \x0a\x01l\x10\x10\0\0\0\x0d\0\0\0\x02\0\x00\x01a\x03\xf3\xff";

#[test]
fn reads_every_opcode_of_old_servers() {
    let survey = survey(&dump(OLD_RECORDS)).unwrap();
    assert_eq!((survey.keys, survey.expired, survey.data_bytes), (2, 1, 5));
    assert_eq!(survey.scripts, ["return 1"]);
}

#[test]
fn any_cut_and_any_flipped_bit_is_noticed() {
    let file = dump(OLD_RECORDS);
    for at in 0..file.len() {
        assert!(survey(&file[..at]).is_err(), "cut at {at}");
        for bit in 0..8 {
            let mut damaged = file.clone();
            damaged[at] ^= 1 << bit;
            assert!(survey(&damaged).is_err(), "bit {bit} of {at}");
        }
    }
    let error = survey(&file[..file.len() - 12]).unwrap_err().to_string();
    assert!(error.ends_with(", in the key \"l\": it ends too early"), "{error}");
}

#[test]
fn only_a_transfer_s_mark_may_follow_the_end() {
    let file = dump(OLD_RECORDS);
    assert!(survey(&[&file[..], &[b'f'; 40]].concat()).is_ok());
    assert!(survey(&[&file[..], b"*1\r\n$4\r\nPING\r\n"].concat()).is_err());
}

#[test]
fn what_roost_cannot_hold_is_named_and_read_past() {
    // The type "ReJSON-RL", then a field of each kind.
    let module =
        b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x01\x01\x02\x01\x03....\x04........\x05\x01x\x00";
    let mut records = Encoder([b"\xf7", &module[..], b"\x07\x04json", module].concat());
    records.byte(opcode::LIBRARY);
    records.string(b"#!js name=lib\n");
    records.raw(b"\xfe\x10\x00\x04high\x01x\xfe\x00\x00\x04last\x01x");
    let survey = survey(&dump(&records.0)).unwrap();
    assert_eq!(
        (survey.keys, survey.skipped, &survey.modules[..]),
        (1, 3, &["ReJSON-RL".into()][..])
    );
    let [json, library, high] = &survey.unsupported[..] else { panic!("{survey:?}") };
    assert_eq!(json, "a value of a module's type: \"json\" in database 0, at byte 41");
    assert!(library.starts_with("a function library that gives"), "{library}");
    assert!(high.starts_with("a key in a database above 15: \"high\" in database 16"), "{high}");
}

#[test]
fn a_value_above_the_cluster_s_limit_is_found_by_the_check() {
    let file = dump(b"\x00\x01s\x05hello\x01\x01l\x02\x04four\x04four\x02\x01t\x01\x05hello");
    let limits = Limits { now_ms: 0, max_value_bytes: 4 };
    let survey = walk(&file[..], limits, &Progress::default(), &mut ()).unwrap();
    assert_eq!((survey.keys, survey.skipped), (1, 2));
}

#[test]
fn other_files_are_told_apart() {
    let cases: [(&[u8], _); 5] = [
        (b"", "empty"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0", "gunzip"),
        (b"*2\r\n$6\r\nSELECT", "append-only"),
        (b"REDIS0015\xff", "version 15"),
        (b"VALKEY081\xff", "version 81"),
    ];
    for (file, hint) in cases {
        assert!(survey(file).unwrap_err().to_string().contains(hint), "{hint}");
    }
}
