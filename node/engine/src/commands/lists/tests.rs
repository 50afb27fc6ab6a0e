use crate::testing::Partition;

const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";

#[test]
fn pops_tell_a_missing_key_from_an_empty_count() {
    Partition::new().check(&[
        ("LPOP l", "$-1"),
        ("LPOP l 0", "*-1"),
        ("LPUSHX l a", ":0"),
        ("LPUSH l c b a", ":3"),
        ("LPOP l 0", "*0"),
        ("LPOP l 1 1", "-ERR wrong number of arguments for 'lpop' command"),
        ("RPOP l 2", "*2 $1 c $1 b"),
        ("LMPOP 2 none l LEFT COUNT 9", "*2 $1 l *1 $1 a"),
        ("LMPOP 1 l LEFT", "*-1"),
        ("EXISTS l", ":0"),
    ]);
}

#[test]
fn a_move_onto_itself_keeps_the_deadline_and_a_failed_one_the_element() {
    Partition::new().check(&[
        ("RPUSH l a", ":1"),
        ("PEXPIRE l 500", ":1"),
        ("LMOVE l l LEFT RIGHT", "$1 a"),
        ("PTTL l", ":500"),
        ("SET s v", "+OK"),
        ("RPOPLPUSH l s", WRONG_TYPE),
        ("RPOPLPUSH none s", "$-1"),
        ("RPOPLPUSH l other", "$1 a"),
        ("PTTL other", ":-1"),
        ("EXISTS l", ":0"),
    ]);
}

#[test]
fn searches_run_from_either_end() {
    Partition::new().check(&[
        ("RPUSH l a b a a c a", ":6"),
        ("LPOS l a RANK -2 COUNT 2", "*2 :3 :2"),
        ("LPOS l a COUNT 0 MAXLEN 3", "*2 :0 :2"),
        ("LPOS l a RANK 5", "$-1"),
        ("LREM l -3 a", ":3"),
        ("LINSERT l AFTER c d", ":4"),
        ("LINSERT l BEFORE none d", ":-1"),
        ("LRANGE l 0 -1", "*4 $1 a $1 b $1 c $1 d"),
        ("LREM l -9223372036854775808 a", ":1"),
    ]);
}

#[test]
fn an_index_is_read_only_once_the_key_is_found() {
    Partition::new().check(&[
        ("LINDEX l x", "$-1"),
        ("LSET l x v", "-ERR no such key"),
        ("RPUSH l a b", ":2"),
        ("LINDEX l -3", "$-1"),
        ("LSET l -3 v", "-ERR index out of range"),
        ("LSET l 4294967296 v", "-ERR index out of range"),
        ("LSET l -2 v", "+OK"),
        ("LINDEX l 0", "$1 v"),
        ("LTRIM l 1 0", "+OK"),
        ("EXISTS l", ":0"),
    ]);
}
