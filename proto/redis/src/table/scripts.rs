use super::{Keys, Merge, Spec, Spread};

const COUNTED: Keys = Keys::Counted { count_at: 2, destination: false };

const RUNS: &str = "A script that passes a limit is stopped and leaves no writes. In a sharded \
    tenant its keys must share a slot even with `allow-cross-slot-keys`. Of the commands that a \
    proxy answers it can call `SELECT`, `PING`, `ECHO`, `TIME`, which stands still, and `INFO`, which \
    gives only the version. `redis.log` and `redis.set_repl` have no effect. `cjson`'s settings last \
    for one call. A library's own variables may be reset between calls. `_G` and the built-in \
    libraries are read-only views, in which `pairs` and `rawget` see nothing. A built-in function \
    takes or returns up to 7,900 values, not 8,000, and words a few of its errors \
    differently.";

const ENDS_BY_ITSELF: &str = "Always `NOTBUSY`: the time limit stops a script.";

const fn keyless(name: &'static str, arity: i16) -> Spec {
    Spec::read(name, arity).keys(Keys::None)
}

const fn everywhere(name: &'static str, arity: i16) -> Spec {
    Spec::write(name, arity).keys(Keys::None).spread(Spread::Everywhere(Merge::AllOk))
}

pub const COMMANDS: &[Spec] = &[
    Spec::write("eval", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::read("eval_ro", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::write("evalsha", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::read("evalsha_ro", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::write("fcall", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::read("fcall_ro", -3).scripted().keys(COUNTED).differs(RUNS),
    Spec::container("function"),
    everywhere("function|delete", 3),
    keyless("function|dump", 2),
    everywhere("function|flush", -2),
    keyless("function|help", 2),
    keyless("function|kill", 2).differs(ENDS_BY_ITSELF),
    keyless("function|list", -2),
    everywhere("function|load", -3)
        .adding()
        .differs("Two functions of a library may not have names that differ only in case."),
    everywhere("function|restore", -3).adding(),
    keyless("function|stats", 2).differs("Never shows a running function: it waits its turn."),
    Spec::container("script"),
    keyless("script|debug", 3).differs("Refused: there is no debugger."),
    keyless("script|exists", -3).differs(
        "In a sharded tenant, reports only what `SCRIPT LOAD` stored. `EVAL` stores its script in \
         just the partition that ran it.",
    ),
    everywhere("script|flush", -2),
    keyless("script|help", 2),
    keyless("script|kill", 2).differs(ENDS_BY_ITSELF),
    everywhere("script|load", 3).differs(
        "Scripts survive restarts and failovers. One that only `EVAL` stored may be evicted, as \
         from Redis 7.4 on.",
    ),
];
