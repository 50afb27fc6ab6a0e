mod guards;

use std::time::Duration;

use roost_redis::limits::MAX_SCRIPT_MEMORY_BYTES;

use super::*;
use crate::meter::{Deadline, Moment};

const TOO_SLOW: Error = Error::SCRIPT_TOO_SLOW;

/// Ample for scripts that end, on the busiest machine.
const AMPLE: Duration = Duration::from_secs(600);

/// How long the command `WAIT` takes.
const WAIT: Duration = Duration::from_millis(100);

fn limits(cpu_time: Duration, wall_time: Duration) -> Limits {
    let start = Moment::now();
    let deadline = Deadline::new(start, cpu_time, start.wall + wall_time);
    Limits { deadline: Some(deadline), memory_bytes: MAX_SCRIPT_MEMORY_BYTES }
}

fn run_within(cpu_time: Duration, owner: u64, source: &str) -> Result<Reply> {
    run_limited(cpu_time, AMPLE, owner, source)
}

/// On a thread with the stack that the node gives it.
fn run_limited(cpu_time: Duration, wall_time: Duration, owner: u64, source: &str) -> Result<Reply> {
    let run = || {
        with_interpreter(limits(cpu_time, wall_time), owner, |lua| {
            let entry = lua.script(Digest::of(source.as_bytes()), || source.to_owned().into())?;
            let invocation = Invocation { name: b"test", keys: &[], args: &[] };
            lua.invoke(&entry, &invocation, &mut |args, _| {
                if args[0] == "WAIT" {
                    std::thread::sleep(WAIT);
                }
                Ok(Reply::count(args.len()))
            })
        })
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(2 << 20).spawn_scoped(scope, run);
        thread.unwrap().join().unwrap()
    })
}

#[track_caller]
fn assert_gives(source: &str, expected: &str) {
    let reply = run_within(AMPLE, 1, source).unwrap().to_bytes(Protocol::Resp2);
    let reply = String::from_utf8_lossy(&reply).replace("\r\n", " ");
    assert!(reply.contains(expected), "{source} gave {reply}");
}

#[test]
fn nothing_outlives_the_time_limit() {
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end)",
        "xpcall(error, function() while true do end end) return 1",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) if n > 0 then coroutine.wrap(f)(n - 1) coroutine.wrap(f)(n - 1) end end f(60)",
        "load(function() while true do end end) return 1",
        "load(function() return ' ' end) return 1",
        "loadstring(('x = x' .. (' or x'):rep(60000) .. ' '):rep(100))",
        "return ('a'):rep(100):find(('a*'):rep(30) .. 'b')",
        "return ('a'):rep(100):gsub(('a-'):rep(30) .. 'b', '')",
        "for _ in ('('):rep(3e6):gmatch('%b()') do end",
        "local s, t = ('0'):rep(1e7), {} for i = 1, 7000 do t[i] = s end math.max(unpack(t))",
        "table.insert({}, -2^40, 1)",
        "local t = {} for i = 1, 1e5 do t[i] = i end while true do table.sort(t, rawequal) end",
        "local s = ('a'):rep(2e7) while true do s:upper() end",
    ] {
        assert_eq!(run_within(Duration::from_millis(30), 2, source), Err(TOO_SLOW), "{source}");
    }
}

#[test]
fn time_off_the_cpu_counts_only_against_the_wall_clock() {
    let waiting = "for i = 1, 6 do redis.call('WAIT') end return 1";
    assert_eq!(run_within(3 * WAIT, 6, waiting), Ok(Reply::Integer(1)));
    let then_working = "for i = 1, 2 do redis.call('WAIT') end while true do end";
    assert_eq!(run_within(WAIT, 6, then_working), Err(TOO_SLOW));
    let for_ever = "while true do pcall(redis.call, 'WAIT') end";
    assert_eq!(run_limited(AMPLE, WAIT, 6, for_ever), Err(Error::WAITS_TOO_LONG));
}

#[test]
fn nothing_outlives_the_memory_limit() {
    const LARGE: &str = "local s = ('x'):rep(2^20):rep(90) ";
    for rest in [
        "s = s .. s .. s",
        "pcall(function() s = s .. s .. s end)",
        "xpcall(function() s = s .. s .. s end, type)",
        "pcall(coroutine.wrap(function() s = s .. s .. s end))",
        "pcall(string.rep, s, 2^40)",
        "pcall(string.gsub, 'aaa', 'a', s)",
        "pcall(cmsgpack.pack, s, s, s)",
        "local function f(c) if c == 'a' then return s end return (('ab'):gsub('.', f)) end f()",
        "pcall(string.format, ('%d'):rep(9), s, s, s, s, s, s, s, s, s)",
        "return {s, s, s}",
    ] {
        assert_eq!(run_within(AMPLE, 3, &[LARGE, rest].concat()), Err(TOO_LARGE), "{rest}");
    }
}

#[test]
fn a_panic_leaves_nothing_to_the_thread_s_next_script() {
    let limits = limits(AMPLE, AMPLE);
    let unwound = std::panic::catch_unwind(|| {
        with_interpreter::<()>(limits, 7, |_| {
            budget::stop(TOO_SLOW);
            budget::holding(MAX_SCRIPT_MEMORY_BYTES, || panic!("a fault in a native function"))
        })
    });
    assert!(unwound.is_err());
    assert_eq!(with_interpreter(limits, 8, |_| budget::allow_buffer(1).map_err(failure)), Ok(()));
}

#[test]
fn recursion_ends_in_an_error_and_not_a_crash() {
    const DEEP: &str = "local t = {} for i = 1, 199 do t = {a = t} end ";
    assert_gives("local function f() return 1 + f() end f()", "stack overflow");
    assert_gives("local function f() ('a'):gsub('a', f) end f()", "C stack overflow");
    assert_gives("local function f() table.sort({1, 2}, f) end f()", "C stack overflow");
    assert_gives("local function f() coroutine.wrap(f)() end f()", "C stack overflow");
    assert_gives("return ('a'):rep(1e5):match(('a?'):rep(1e5))", "pattern too complex");
    assert_gives("local t = {} t[1] = t return t", "*1 -ERR reached lua stack limit");
    assert_gives("local t = {} t.map = {t} return t", "-ERR reached lua stack limit");
    assert_gives("local t = {} t.a = t cjson.encode(t)", "excessive nesting (201)");
    assert_gives("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "too many nested");
    assert_gives("cmsgpack.unpack(('\\145'):rep(1e6))", "nested too deeply");
    let under_callbacks = "local function f(n) if n == 0 then return cjson.encode(cjson.decode(cjson.encode(t))) end \
        return (('a'):gsub('a', function() return select(2, pcall(f, n - 1)) end)) end return #f(32)";
    assert_gives(&[DEEP, under_callbacks].concat(), ":1196");
}

#[test]
fn a_call_takes_thousands_of_values() {
    const LIST: &str = "local t = {} for i = 1, 7999 do t[i] = 'k' .. i end ";
    assert_gives(&[LIST, "return redis.call(unpack(t, 1, 7900))"].concat(), ":7900");
    let up_to_the_brim = "for n = 7950, 7999 do pcall(function() \
        return ('a'):gsub('a', function() return cjson.encode({{{'x'}}}) .. redis.call('a') end, 1, unpack(t, 1, n)) \
        end) end return 'alive'";
    assert_gives(&[LIST, up_to_the_brim].concat(), "alive");
}

#[test]
fn the_sandbox_has_no_way_out() {
    for name in ["io", "os", "require", "dofile", "loadfile"] {
        assert_gives(&format!("return {name}"), "nonexistent global variable");
    }
    for change in [
        "x = 1",
        "redis = 1",
        "_G.string.len = 1",
        "rawset(_G, 'x', 1)",
        "table.insert(math, 1)",
        "getmetatable('').__index = 1",
        "getmetatable('').__index.len = 1",
        "loadstring('x = 1')()",
        "coroutine.wrap(loadstring('x = 1'))()",
    ] {
        assert_gives(change, "Attempt to modify a readonly table");
    }
    assert_gives("setmetatable(_G, nil)", "protected metatable");
}

#[test]
fn a_state_is_reused_by_its_owner_alone() {
    let draw = |owner, source| run_within(AMPLE, owner, source).unwrap();
    let expected = draw(4, "math.randomseed(7) math.random() return math.random(2e9)");
    draw(4, "math.randomseed(7) math.random()");
    assert_ne!(draw(5, "return math.random(2e9)"), expected);
    assert_eq!(draw(4, "return math.random(2e9)"), expected);
}

#[test]
fn libraries_print_and_pack_as_in_redis() {
    assert_gives(
        "return cjson.encode({1e15, 0.1, -0.00001, 2^53, {}, cjson.null, 'a/\\0'})",
        r#"[1e+15,0.1,-1e-05,9.007199254741e+15,{},null,"a\/\u0000"]"#,
    );
    assert_gives("return cjson.decode('0x.8') * 2", ":1");
    assert_gives("return struct.size('Hz')", ":2");
    assert_gives(
        "return {pcall(bit.bnot)}",
        "$54 bad argument #1 to '?' (number expected, got no value)",
    );
    assert_gives(r#"return cjson.decode('{"a":[null,"\\ud83d\\ude00"]}').a[2]"#, "😀");
    assert_gives(
        "return {cmsgpack.pack({-33, 300, {}}):byte(1, -1)}",
        ":147 :208 :223 :205 :1 :44 :144",
    );
    assert_gives("return {struct.unpack('>!4bi', struct.pack('>!4bi', -1, 258))}", ":-1 :258 :9");
    assert_gives("return bit.tohex(bit.bor(bit.lshift(1, 31), 10), -8)", "8000000A");
    assert_gives(
        "return {pcall(cjson.decode, '[1,')}",
        "Expected value but found T_END at character 4",
    );
}

#[test]
fn a_raised_table_need_not_hold_a_message() {
    assert_gives("error({})", "-ERR unknown error script: test, on @user_script:1.");
}
