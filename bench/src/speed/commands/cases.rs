//! The loads. `load/template.rs` explains the blanks in angle brackets.

pub struct Case {
    pub name: String,
    /// Commands that are sent first, each so many times.
    pub data: Vec<(String, u64)>,
    /// They take turns.
    pub commands: Vec<String>,
    pub depth: u64,
    /// It is loaded first, and its digest replaces the word `SCRIPT`.
    pub script: Option<&'static str>,
    /// It has one subscriber.
    pub channel: Option<&'static str>,
}

type Data = (&'static str, u64);

const STRINGS: Data = ("SET key:<n> <v100>", 100_000);
const PROFILES: Data =
    ("HSET user:<n> name <v12> mail <v24> city <v10> age 40 plan free seen <n> bio <v80>", 20_000);
const BIG_HASH: Data = ("HSET hash field:<n> <v100>", 100_000);
const LISTS: Data = ("RPUSH list:<n/100> <v50>", 100_000);
const BIG_LIST: Data = ("RPUSH list <v100>", 100_000);
const TAGS: Data = ("SADD tags:<n/10> tag:<r1000>", 100_000);
const BIG_SET: Data = ("SADD set member:<n>", 100_000);
const BOARD: Data = ("ZADD board <r1000000> player:<n>", 100_000);
const STREAM: Data = ("XADD stream * sensor <r1000> reading <v40>", 50_000);
const PLACES: Data = ("GEOADD places 13.<r100000> 52.<r100000> place:<n>", 20_000);

const RATE_LIMITER: &str = "local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
if count > tonumber(ARGV[2]) then return 0 end
return 1";

const UNLOCK: &str = "if redis.call('GET', KEYS[1]) == ARGV[1] then
  return redis.call('DEL', KEYS[1])
end
return 0";

fn case(name: &str, data: &[Data], commands: &[&str]) -> Case {
    Case {
        name: name.into(),
        data: data.iter().map(|&(template, count)| (template.into(), count)).collect(),
        commands: commands.iter().map(|&line| line.into()).collect(),
        depth: 1,
        script: None,
        channel: None,
    }
}

impl Case {
    fn pipelined(self, depth: u64) -> Self {
        Self { name: format!("{}, pipeline {depth}", self.name), depth, ..self }
    }

    /// Each connection sends all of its commands at once.
    fn together(self) -> Self {
        Self { depth: self.commands.len() as u64, ..self }
    }

    fn with_script(self, script: &'static str) -> Self {
        Self { script: Some(script), ..self }
    }
}

pub fn all() -> Vec<Case> {
    [strings(), keys(), hashes(), lists(), sets(), sorted_sets(), others(), scripts()]
        .into_iter()
        .flatten()
        .collect()
}

fn strings() -> Vec<Case> {
    let mget = format!("MGET{}", " key:<r100000>".repeat(10));
    let mset = format!("MSET{}", " key:<r100000> <v100>".repeat(10));
    vec![
        case("GET", &[STRINGS], &["GET key:<r100000>"]),
        case("GET", &[STRINGS], &["GET key:<r100000>"]).pipelined(16),
        case("GET of absent keys", &[STRINGS], &["GET absent:<r10000000>"]),
        case("GET of 4 KB", &[("SET key:<n> <v4000>", 5000)], &["GET key:<r5000>"]),
        case("GET of 100 KB", &[("SET key:<n> <v100000>", 200)], &["GET key:<r200>"]),
        case("MGET of 10", &[STRINGS], &[&mget]),
        case("SET", &[STRINGS], &["SET key:<r100000> <v100>"]),
        case("SET", &[STRINGS], &["SET key:<r100000> <v100>"]).pipelined(16),
        case("SET with EX", &[], &["SET session:<r1000000> <v200> EX 3600"]),
        case("SET of 4 KB", &[], &["SET key:<r5000> <v4000>"]),
        case("SET of 100 KB", &[], &["SET key:<r200> <v100000>"]),
        case("MSET of 10", &[STRINGS], &[&mset]),
        case("INCR", &[], &["INCR counter:<r100000>"]),
        case("INCR", &[], &["INCR counter:<r100000>"]).pipelined(16),
        case("APPEND", &[], &["APPEND log:<r5000> <v40>"]),
        case("SETBIT", &[], &["SETBIT seen:<r10> <r1000000> 1"]),
        case("BITCOUNT of 125 KB", &[("SETBIT seen <r1000000> 1", 20_000)], &["BITCOUNT seen"]),
        case("PFADD", &[], &["PFADD visitors:<r10> user:<r10000000>"]),
        case("PFCOUNT", &[("PFADD visitors:<r10> <n>", 50_000)], &["PFCOUNT visitors:<r10>"]),
    ]
}

fn keys() -> Vec<Case> {
    vec![
        case("EXISTS and TTL", &[STRINGS], &["EXISTS key:<r100000>", "TTL key:<r100000>"]),
        case("EXPIRE", &[STRINGS], &["EXPIRE key:<r100000> 3600"]),
        case("SET and DEL", &[], &["SET key:<r10000> <v100>", "DEL key:<r10000>"]),
        case("SCAN of 100", &[STRINGS], &["SCAN <r70000000000000> COUNT 100"]),
        case("SORT of 100", &[LISTS], &["SORT list:<r1000> ALPHA LIMIT 0 10"]),
    ]
}

fn hashes() -> Vec<Case> {
    vec![
        case("HSET in a large hash", &[BIG_HASH], &["HSET hash field:<r100000> <v100>"]),
        case("HSET in a large hash", &[BIG_HASH], &["HSET hash field:<r100000> <v100>"])
            .pipelined(16),
        case("HGET in a large hash", &[BIG_HASH], &["HGET hash field:<r100000>"]),
        case("HINCRBY in small hashes", &[PROFILES], &["HINCRBY user:<r20000> seen 1"]),
        case("HGETALL of 7", &[PROFILES], &["HGETALL user:<r20000>"]),
        case(
            "HGETALL of 500",
            &[("HSET hash:<n/500> field:<n> <v20>", 50_000)],
            &["HGETALL hash:<r100>"],
        ),
        case("HSCAN of 100", &[BIG_HASH], &["HSCAN hash <r100000> COUNT 100"]),
    ]
}

fn lists() -> Vec<Case> {
    vec![
        case("LPUSH", &[], &["LPUSH list <v100>"]),
        case("LPUSH", &[], &["LPUSH list <v100>"]).pipelined(16),
        case("RPUSH and LPOP", &[BIG_LIST], &["RPUSH list <v100>", "LPOP list"]),
        case("LMOVE", &[BIG_LIST], &["LMOVE list list LEFT RIGHT"]),
        case("LPUSH and LTRIM", &[LISTS], &["LPUSH list:<r1000> <v50>", "LTRIM list:<r1000> 0 99"]),
        case("LRANGE of 100", &[LISTS], &["LRANGE list:<r1000> 0 99"]),
    ]
}

fn sets() -> Vec<Case> {
    let halves = [("SADD first <n>", 5000), ("SADD second <r10000>", 7000)];
    vec![
        case("SADD and SPOP", &[BIG_SET], &["SADD set new:<r10000000>", "SPOP set"]),
        case("SISMEMBER", &[BIG_SET], &["SISMEMBER set member:<r200000>"]),
        case("SMEMBERS of 10", &[TAGS], &["SMEMBERS tags:<r10000>"]),
        case(
            "SMEMBERS of 1,000",
            &[("SADD set:<n/1000> member:<n>", 20_000)],
            &["SMEMBERS set:<r20>"],
        ),
        case("SINTERCARD of two sets of 5,000", &halves, &["SINTERCARD 2 first second"]),
        case("SUNION of small sets", &[TAGS], &["SUNION tags:<r10000> tags:<r10000>"]),
    ]
}

fn sorted_sets() -> Vec<Case> {
    let window = ["ZADD window:<r2000> <n> <n>", "ZREMRANGEBYRANK window:<r2000> 0 -21"];
    vec![
        case("ZADD", &[BOARD], &["ZADD board <r1000000> player:<r100000>"]),
        case("ZADD", &[BOARD], &["ZADD board <r1000000> player:<r100000>"]).pipelined(16),
        case("ZINCRBY", &[BOARD], &["ZINCRBY board <r1000> player:<r100000>"]),
        case("ZSCORE", &[BOARD], &["ZSCORE board player:<r100000>"]),
        case("ZREVRANK", &[BOARD], &["ZREVRANK board player:<r100000>"]),
        case("ZRANGE of 100 with scores", &[BOARD], &["ZRANGE board 0 99 REV WITHSCORES"]),
        case("ZRANGEBYSCORE of 10", &[BOARD], &["ZRANGEBYSCORE board <r1000000> +inf LIMIT 0 10"]),
        case("ZADD and ZPOPMIN", &[BOARD], &["ZADD board <r1000000> job:<n>", "ZPOPMIN board"]),
        case("ZADD and trim, in small sets", &[], &window),
    ]
}

fn others() -> Vec<Case> {
    let group = [STREAM, ("XGROUP CREATE stream workers $", 1)];
    let consume = [
        "XADD stream * job <v100>",
        "XREADGROUP GROUP workers worker:<r10> NOACK COUNT 1 STREAMS stream >",
    ];
    let search = "GEOSEARCH places FROMLONLAT 13.<r100000> 52.<r100000> BYRADIUS 1 km ASC COUNT 10";
    let transaction = ["MULTI", "INCR counter:<r100000>", "LPUSH log:<r1000> <v20>", "EXEC"];
    vec![
        case("XADD with MAXLEN", &[], &["XADD stream MAXLEN ~ 10000 * sensor <r1000> at <v40>"]),
        case("XREVRANGE of 10", &[STREAM], &["XREVRANGE stream + - COUNT 10"]),
        case("XADD and XREADGROUP", &group, &consume),
        case("GEOADD", &[PLACES], &["GEOADD places 13.<r100000> 52.<r100000> place:<r20000>"]),
        case("GEOSEARCH", &[PLACES], &[search]),
        case("MULTI of two writes", &[], &transaction).together(),
        case("PUBLISH to nobody", &[], &["PUBLISH news <v100>"]),
        Case { channel: Some("news"), ..case("PUBLISH to one", &[], &["PUBLISH news <v100>"]) },
        case("PING", &[], &["PING"]),
    ]
}

fn scripts() -> Vec<Case> {
    let lock = ["SET lock:<r1000> mine NX PX 30000", "EVALSHA SCRIPT 1 lock:<r1000> mine"];
    vec![
        case("A script that returns 1", &[], &["EVALSHA SCRIPT 0"]).with_script("return 1"),
        case("A script that reads", &[STRINGS], &["EVALSHA SCRIPT 1 key:<r100000>"])
            .with_script("return redis.call('GET', KEYS[1])"),
        case("A rate limiter's script", &[], &["EVALSHA SCRIPT 1 rate:<r10000> 60 100"])
            .with_script(RATE_LIMITER),
        case("A lock and its script", &[], &lock).with_script(UNLOCK),
    ]
}
