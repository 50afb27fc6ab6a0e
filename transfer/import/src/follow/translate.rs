//! Turns a command that a source propagates into commands of Redis 7.2, each for one slot.
//!
//! A source propagates only what took effect, so a condition that Roost does not know can go.

use std::collections::HashMap;

use bytes::Bytes;
use roost_redis::integer;

/// Sources from before Redis 7 may send a script once and its digest from then on.
const MAX_SCRIPTS_BYTES: usize = 64 << 20;

/// XACKDEL deletes only an entry that it found pending.
const ACKNOWLEDGE_AND_DELETE: &str = "if redis.call('XACK', KEYS[1], ARGV[1], ARGV[2]) == 1 then \
    redis.call('XDEL', KEYS[1], ARGV[2]) end";

const FIELD_TTL: &str = "a TTL on a hash field";
const MALFORMED: &str = "a command in a form that it does not know";

type Args = Vec<Bytes>;

/// An error says what Roost cannot hold.
type Result<T> = std::result::Result<T, &'static str>;

#[derive(Default)]
pub struct Translator {
    scripts: HashMap<String, Bytes>,
    script_bytes: usize,
}

fn is_any(arg: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| arg.eq_ignore_ascii_case(word.as_bytes()))
}

fn command(name: &'static str, parts: &[&[Bytes]]) -> Args {
    [name.into()].into_iter().chain(parts.concat()).collect()
}

/// The options before `word`, and the items after it and their count.
fn split_at<'a>(args: &'a [Bytes], word: &str) -> Result<(&'a [Bytes], &'a [Bytes])> {
    let at = args.iter().position(|arg| is_any(arg, &[word])).ok_or(MALFORMED)?;
    let count = args.get(at + 1).and_then(|count| usize::try_from(integer::parse(count)?).ok());
    let items = count.and_then(|count| args[at + 2..].get(..count)).ok_or(MALFORMED)?;
    match at + 2 + items.len() == args.len() {
        true => Ok((&args[..at], items)),
        false if at == 0 => Ok((&args[2 + items.len()..], items)),
        false => Err(MALFORMED),
    }
}

impl Translator {
    pub fn remember(&mut self, script: &[u8]) {
        let digest = sha1_smol::Sha1::from(script).digest().to_string();
        if self.script_bytes < MAX_SCRIPTS_BYTES && !self.scripts.contains_key(&digest) {
            self.script_bytes += digest.len() + script.len();
            self.scripts.insert(digest, Bytes::copy_from_slice(script));
        }
    }

    pub fn translate(&mut self, mut args: Args) -> Result<Vec<Args>> {
        let name = args[0].to_ascii_lowercase();
        let (key, rest) = args[1..].split_at(1.min(args.len() - 1));
        Ok(match (&name[..], rest) {
            (b"ping" | b"replconf" | b"publish" | b"spublish" | b"hpersist", _) => Vec::new(),
            (b"del" | b"unlink", _) => {
                args[1..].chunks(1).map(|it| command("DEL", &[it])).collect()
            }
            (b"delex" | b"delifeq", _) => vec![command("DEL", &[key])],
            (b"mset" | b"msetnx", _) => {
                args[1..].chunks(2).map(|pair| command("SET", &[pair])).collect()
            }
            (b"msetex", _) => {
                let count = key.first().and_then(|it| usize::try_from(integer::parse(it)?).ok());
                let split = count.and_then(|count| rest.split_at_checked(count.checked_mul(2)?));
                let (pairs, options) = split.ok_or(MALFORMED)?;
                let options = unconditional(options);
                pairs.chunks(2).map(|pair| command("SET", &[pair, &options])).collect()
            }
            (b"set", [_, _, ..]) => {
                vec![command("SET", &[&args[1..3], &unconditional(&args[3..])])]
            }
            (b"restore-asking", _) => vec![command("RESTORE", &[&args[1..]])],

            (b"hgetdel", _) => vec![command("HDEL", &[key, split_at(rest, "FIELDS")?.1])],
            (b"hsetex", _) => {
                let at = rest.iter().position(|arg| is_any(arg, &["FIELDS"])).ok_or(MALFORMED)?;
                let is_harmless = |it: &Bytes| is_any(it, &["KEEPTTL", "FNX", "FXX", "NX", "XX"]);
                let count = rest.get(at + 1).and_then(|count| integer::parse(count));
                let count = count.and_then(|count| usize::try_from(count).ok()?.checked_mul(2));
                let split = count.and_then(|count| rest[at + 2..].split_at_checked(count));
                let (pairs, after) = split.ok_or(MALFORMED)?;
                if !rest[..at].iter().chain(after).all(is_harmless) {
                    return Err(FIELD_TTL);
                }
                vec![command("HSET", &[key, pairs])]
            }
            (b"hexpire" | b"hpexpire" | b"hexpireat" | b"hpexpireat" | b"hgetex", _) => {
                return Err(FIELD_TTL);
            }

            (b"xadd" | b"xtrim", [_, ..]) => vec![without_newer_trim_options(args)?],
            (b"xdelex", _) => vec![command("XDEL", &[key, ids_keeping_references(rest)?])],
            (b"xackdel", [group, rest @ ..]) => {
                let head = [ACKNOWLEDGE_AND_DELETE.into(), "1".into()];
                let run = |id: &Bytes| command("EVAL", &[&head, key, &[group.clone(), id.clone()]]);
                ids_keeping_references(rest)?.iter().map(run).collect()
            }

            (b"script", _) => {
                match rest {
                    [script] if is_any(&args[1], &["LOAD"]) => self.remember(script),
                    _ => *self = Self::default(),
                }
                Vec::new()
            }
            (b"eval", [_, ..]) => {
                self.remember(&args[1]);
                vec![args]
            }
            (b"evalsha", [_, ..]) => {
                let digest = String::from_utf8_lossy(&args[1]).to_lowercase();
                let script = self.scripts.get(&digest).ok_or("a script that was never sent")?;
                args[0] = "EVAL".into();
                args[1] = script.clone();
                vec![args]
            }
            _ => vec![args],
        })
    }
}

/// The options of SET that say more than when it takes effect.
fn unconditional(mut options: &[Bytes]) -> Args {
    let mut kept = Vec::new();
    while let Some(option) = options.split_off_first() {
        if is_any(option, &["IFEQ", "IFNE", "IFDEQ", "IFDNE"]) {
            options.split_off_first();
        } else if !is_any(option, &["NX", "XX", "GET"]) {
            kept.push(option.clone());
        }
    }
    kept
}

fn ids_keeping_references(args: &[Bytes]) -> Result<&[Bytes]> {
    match split_at(args, "IDS")? {
        (options, ids) if options.iter().all(|option| is_any(option, &["KEEPREF"])) => Ok(ids),
        _ => Err("a stream's DELREF and ACKED options"),
    }
}

/// A source makes a trim exact but leaves its LIMIT in, for replicas to ignore.
fn without_newer_trim_options(mut args: Args) -> Result<Args> {
    let mut at = 2;
    while let Some(option) = args.get(at) {
        match &option.to_ascii_uppercase()[..] {
            b"KEEPREF" => drop(args.remove(at)),
            b"LIMIT" => drop(args.drain(at..args.len().min(at + 2))),
            b"DELREF" | b"ACKED" => return Err("a stream's DELREF and ACKED options"),
            b"IDMP" | b"IDMPAUTO" => return Err("a stream that tracks idempotent producers"),
            b"NOMKSTREAM" => at += 1,
            b"MAXLEN" | b"MINID" => {
                at += 2 + usize::from(args.get(at + 1).is_some_and(|it| is_any(it, &["=", "~"])));
            }
            _ => break,
        }
    }
    Ok(args)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translate(translator: &mut Translator, line: &'static str) -> Result<String> {
        let commands = translator.translate(line.split(' ').map(Bytes::from).collect())?;
        let lines = commands.iter().map(|args| String::from_utf8(args.join(&b' ')).unwrap());
        Ok(Vec::from_iter(lines).join("; "))
    }

    #[test]
    fn newer_and_older_forms_become_those_of_redis_7() {
        let mut translator = Translator::default();
        for (line, expected) in [
            ("set k IFEQ IFEQ GET PXAT 5", Ok("SET k IFEQ PXAT 5")),
            ("MSETEX 2 a 1 b 2 NX KEEPTTL", Ok("SET a 1 KEEPTTL; SET b 2 KEEPTTL")),
            ("UNLINK a b", Ok("DEL a; DEL b")),
            ("HSETEX h KEEPTTL FIELDS 1 PXAT 1", Ok("HSET h PXAT 1")),
            ("HSETEX h FIELDS 1 f v PXAT 1", Err(FIELD_TTL)),
            ("HGETDEL h FIELDS 2 f g", Ok("HDEL h f g")),
            ("XADD x KEEPREF MAXLEN = 4 LIMIT 9 4-0 LIMIT v", Ok("XADD x MAXLEN = 4 4-0 LIMIT v")),
            ("XDELEX x IDS 1 2-0 KEEPREF", Ok("XDEL x 2-0")),
            ("XDELEX x IDS 9", Err(MALFORMED)),
            (
                "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0",
                Err("a script that was never sent"),
            ),
        ] {
            assert_eq!(translate(&mut translator, line), expected.map(String::from), "{line}");
        }
        translator.remember(b"return 1");
        let line = "EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0";
        assert_eq!(translate(&mut translator, line).unwrap(), "EVAL return 1 0");
    }
}
