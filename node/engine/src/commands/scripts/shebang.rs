//! The first line of a script, `#!lua flags=a,b`, or of a library, `#!lua name=a`.

use bytes::Bytes;
use roost_redis::limits::MAX_SCRIPT_BYTES;
use roost_redis::request::split_inline;

use super::quoting;
use crate::args::is_keyword;
use crate::error::{Error, Result};
use crate::types::libraries::{BAD_NAME, is_valid_name};
use crate::types::scripts::Flags;

const MARK: &[u8] = b"#!";

/// 0 if there is no shebang, and `None` if it never ends.
fn length(source: &[u8]) -> Option<usize> {
    if source.starts_with(MARK) { memchr::memchr(b'\n', source) } else { Some(0) }
}

fn check_size(source: &[u8]) -> Result<()> {
    let too_long =
        || Error::built(format!("ERR the script is over {} MiB", MAX_SCRIPT_BYTES >> 20));
    if source.len() > MAX_SCRIPT_BYTES { Err(too_long()) } else { Ok(()) }
}

/// What follows the shebang. The line end stays, so that lines keep their numbers.
pub fn code(source: &Bytes) -> Bytes {
    source.slice(length(source).unwrap_or(0)..)
}

pub fn script_flags(source: &[u8]) -> Result<Option<Flags>> {
    check_size(source)?;
    let length = length(source).ok_or(Error::new("ERR Invalid script shebang"))?;
    let words = split_inline(&source[..length])
        .or(Err(Error::new("ERR Invalid engine in script shebang")))?;
    let Some((engine, options)) = words.split_first() else { return Ok(None) };
    if engine != "#!lua" {
        return Err(quoting("Unexpected engine in script shebang: ", engine, ""));
    }
    let mut flags = Flags::default();
    for option in options {
        let names = (option.strip_prefix(b"flags="))
            .ok_or_else(|| quoting("Unknown lua shebang option: ", option, ""))?;
        if names.is_empty() {
            continue;
        }
        for name in names.split(|&byte| byte == b',') {
            let unknown = || quoting("Unexpected flag in script shebang: ", name, "");
            flags = flags.with(name).ok_or_else(unknown)?;
        }
    }
    Ok(Some(flags))
}

pub fn library_name(source: &[u8]) -> Result<Bytes> {
    const NAME: &str = "name=";
    check_size(source)?;
    let words = length(source).and_then(|length| split_inline(&source[..length]).ok());
    let words = words.ok_or(Error::new("ERR Invalid library metadata"))?;
    let (engine, options) =
        words.split_first().ok_or(Error::new("ERR Missing library metadata"))?;
    let mut name = None;
    for option in options {
        if !option.get(..NAME.len()).is_some_and(|start| is_keyword(start, NAME)) {
            return Err(quoting("Invalid metadata value given: ", option, ""));
        }
        if name.replace(option.slice(NAME.len()..)).is_some() {
            return Err(Error::new(
                "ERR Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = name.ok_or(Error::new("ERR Library name was not given"))?;
    if !is_valid_name(&name) {
        return Err(Error::built(format!("ERR {BAD_NAME}")));
    }
    if !is_keyword(engine, "#!lua") {
        return Err(quoting("Engine '", &engine[MARK.len()..], "' not found"));
    }
    Ok(name)
}
