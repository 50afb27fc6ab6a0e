use bytes::Bytes;

use super::{Keys, Spec};

const ABORTS_WATCH: &str = "It aborts a transaction that watches the stream, because it wakes \
    the consumers that wait for it.";

const TRIMS_IN_ONE_WRITE: &str = "A trim is one log entry, so one that would delete more than \
    about 2.7 million entries, or more bytes than a command may read, is refused. Trim in steps, \
    as `~` does by default.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("xack", -4),
    Spec::write("xadd", -5).adding().differs(TRIMS_IN_ONE_WRITE),
    Spec::write("xautoclaim", -6),
    Spec::write("xclaim", -6),
    Spec::write("xdel", -3),
    Spec::container("xgroup"),
    Spec::write("xgroup|create", -5).adding().key_range(2, 2, 1),
    Spec::write("xgroup|createconsumer", 5).adding().key_range(2, 2, 1),
    Spec::write("xgroup|delconsumer", 5).key_range(2, 2, 1),
    Spec::write("xgroup|destroy", 4).key_range(2, 2, 1).differs(ABORTS_WATCH),
    Spec::read("xgroup|help", 2).keyless(),
    Spec::write("xgroup|setid", -5).key_range(2, 2, 1).differs(ABORTS_WATCH),
    Spec::container("xinfo"),
    Spec::read("xinfo|consumers", 4).key_range(2, 2, 1),
    Spec::read("xinfo|groups", 3).key_range(2, 2, 1),
    Spec::read("xinfo|help", 2).keyless(),
    Spec::read("xinfo|stream", -3).key_range(2, 2, 1).differs(
        "`radix-tree-nodes` is always one more than `radix-tree-keys`, as there is no radix tree.",
    ),
    Spec::read("xlen", 2).cacheable(),
    Spec::read("xpending", -3),
    Spec::read("xrange", -4).cacheable(),
    Spec::read("xread", -4).keys(Keys::Found(read_keys)).blocking(),
    Spec::write("xreadgroup", -7).keys(Keys::Found(read_keys)).blocking(),
    Spec::read("xrevrange", -4).cacheable(),
    Spec::write("xsetid", -3).adding(),
    Spec::write("xtrim", -4).differs(TRIMS_IN_ONE_WRITE),
];

/// The first half of what follows STREAMS, which may also be the name of a group or a consumer.
fn read_keys(args: &[Bytes]) -> Vec<usize> {
    let mut position = 1;
    while let Some(option) = args.get(position) {
        let is = |word: &str| option.eq_ignore_ascii_case(word.as_bytes());
        position += 1;
        if is("streams") {
            return (position..position + (args.len() - position) / 2).collect();
        } else if is("group") {
            position += 2;
        } else if is("count") || is("block") {
            position += 1;
        }
    }
    Vec::new()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_past_names_that_look_like_options() {
        let keys =
            |line: &'static str| read_keys(&Vec::from_iter(line.split(' ').map(Bytes::from)));
        assert_eq!(keys("XREADGROUP GROUP streams streams NOACK STREAMS a b > >"), [6, 7]);
        assert_eq!(keys("XREAD COUNT 1 streams streams 0"), [4]);
        assert_eq!(keys("XREAD COUNT 1 BLOCK"), []);
    }
}
