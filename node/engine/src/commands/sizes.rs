//! The limits on keys and values, as they apply to a command's arguments.

use roost_redis::limits::MAX_KEY_BYTES;
use roost_redis::table::Command;

use crate::error::{Error, Result};
use crate::txn::Txn;

pub fn check(txn: &Txn, command: &Command) -> Result<()> {
    let longest = command.args.iter().map(|arg| arg.len()).max().unwrap_or(0);
    if longest > MAX_KEY_BYTES && command.keys().any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Error::built(format!(
            "ERR a key may be {MAX_KEY_BYTES} bytes long at most; nothing was executed"
        )));
    }
    match command.spec.name {
        // These carry values, or commands, that are checked as they are unpacked.
        "restore" | "function|restore" | "roost|exec" => Ok(()),
        "roost.import" | "roost.importall" => Ok(()),
        _ => txn.allow_value(longest),
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use roost_redis::Reply;

    use super::*;
    use crate::testing::Partition;

    const TOO_LONG: &str = "-ERR a value may be 100 bytes long at most; nothing was changed. \
        Split it, or ask your operator to raise --max-value-size";
    const GROWS_TOO_LONG: &str = "-ERR string exceeds maximum allowed size (proto-max-bulk-len)";

    fn limited() -> Partition {
        let mut partition = Partition::new();
        partition.context.max_value_bytes = 100;
        partition
    }

    #[test]
    fn no_command_builds_a_value_beyond_the_limit() {
        let (longest, longer) = ("x".repeat(100), "x".repeat(101));
        let mut partition = limited();
        partition.check(&[
            (&format!("SET k {longest}"), "+OK"),
            (&format!("MSET a 1 k {longer}"), TOO_LONG),
            (&format!("HSET h f {longer}"), TOO_LONG),
            (&format!("ROOST EXEC 0 0 3 RPUSH l {longer}"), &format!("*1 {TOO_LONG}")),
            ("EVAL return(redis.pcall('sadd','s',('x'):rep(101))) 0", TOO_LONG),
            ("APPEND k x", GROWS_TOO_LONG),
            ("SETRANGE k 100 x", GROWS_TOO_LONG),
            ("SETBIT k 800 1", GROWS_TOO_LONG),
            ("BITFIELD k SET u8 793 1", GROWS_TOO_LONG),
            ("SETBIT k 799 1", ":0"),
            ("STRLEN k", ":100"),
            ("DBSIZE", ":1"),
        ]);
    }

    #[test]
    fn the_longest_value_can_be_dumped_and_restored_but_no_longer_one() {
        let mut roomy = Partition::new();
        let mut limited = limited();
        for (length, expected) in [(100, "+OK"), (101, TOO_LONG)] {
            roomy.run(&format!("SET k {}", "x".repeat(length)));
            let Reply::Bulk(payload) = roomy.run("DUMP k") else { panic!("no payload") };
            let restore = vec!["RESTORE".into(), "k".into(), "0".into(), payload, "REPLACE".into()];
            let reply = limited.run_args(restore).to_bytes(limited.context.protocol);
            assert_eq!(reply, format!("{expected}\r\n"));
        }
    }

    #[test]
    fn a_string_from_before_the_limit_was_lowered_can_still_be_used() {
        let mut partition = Partition::new();
        partition.run("SETRANGE k 199 x");
        partition.context.max_value_bytes = 100;
        partition.check(&[
            ("SETRANGE k 199 y", ":200"),
            ("GETRANGE k -1 -1", "$1 y"),
            ("APPEND k z", GROWS_TOO_LONG),
        ]);
    }

    #[test]
    fn only_keys_have_the_limit_on_keys() {
        let mut partition = Partition::new();
        let mut set = |key_bytes: usize, value_bytes: usize| {
            let [key, value] = [key_bytes, value_bytes].map(|it| Bytes::from(vec![b'x'; it]));
            partition.run_args(vec!["SET".into(), key, value])
        };
        assert_eq!(set(MAX_KEY_BYTES, MAX_KEY_BYTES + 1), Reply::OK);
        let refusal = "ERR a key may be 1048576 bytes long at most; nothing was executed";
        assert_eq!(set(MAX_KEY_BYTES + 1, 1), Reply::error(refusal));
    }
}
