use super::{Merge, Spec};

const RUNS: &str = "A script that passes a limit is stopped and leaves no writes. In a sharded \
    tenant its keys must share a slot even with `allow-cross-slot-keys`. Of the commands that a \
    proxy answers it can call `SELECT`, `PING`, `ECHO`, `TIME`, which stands still, and `INFO`, which \
    gives only the version. `redis.log` and `redis.set_repl` have no effect. `cjson`'s settings last \
    for one call. A library's own variables may be reset between calls. `_G` and the built-in \
    libraries are read-only views, in which `pairs` and `rawget` see nothing. A built-in function \
    takes or returns up to 7,900 values, not 8,000, and words a few of its errors \
    differently.";

const ENDS_BY_ITSELF: &str = "Always `NOTBUSY`: the time limit stops a script.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("eval", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::read("eval_ro", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::write("evalsha", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::read("evalsha_ro", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::write("fcall", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::read("fcall_ro", -3).scripted().counted_keys(2).differs(RUNS),
    Spec::container("function"),
    Spec::write("function|delete", 3).everywhere(Merge::AllOk),
    Spec::read("function|dump", 2).keyless(),
    Spec::write("function|flush", -2).everywhere(Merge::AllOk),
    Spec::read("function|help", 2).keyless(),
    Spec::read("function|kill", 2).keyless().differs(ENDS_BY_ITSELF),
    Spec::read("function|list", -2).keyless(),
    Spec::write("function|load", -3)
        .everywhere(Merge::AllOk)
        .adding()
        .differs("Two functions of a library may not have names that differ only in case."),
    Spec::write("function|restore", -3).everywhere(Merge::AllOk).adding(),
    Spec::read("function|stats", 2)
        .keyless()
        .differs("Never shows a running function: it waits its turn."),
    Spec::container("script"),
    Spec::read("script|debug", 3).keyless().differs("Refused: there is no debugger."),
    Spec::read("script|exists", -3).keyless().differs(
        "In a sharded tenant, reports only what `SCRIPT LOAD` stored. `EVAL` stores its script in \
         just the partition that ran it.",
    ),
    Spec::write("script|flush", -2).everywhere(Merge::AllOk),
    Spec::read("script|help", 2).keyless(),
    Spec::read("script|kill", 2).keyless().differs(ENDS_BY_ITSELF),
    Spec::write("script|load", 3).everywhere(Merge::AllOk).differs(
        "Scripts survive restarts and failovers. One that only `EVAL` stored may be evicted, as \
         from Redis 7.4 on.",
    ),
];
