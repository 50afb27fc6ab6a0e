//! Replaces the string functions whose work is not bounded by the size of their arguments.

use std::ops::Range;

use mlua::{IntoLuaMulti, LuaString, MultiValue, Value};
use roost_redis::c_string::until_nul;

use super::budget;
use super::errors::{call_back, raise};
use super::native::{Call, Library, type_name};
use super::pattern::{Capture, Matcher};

/// The registry's name for a function that indexes a table, which may run a script's `__index`.
pub const INDEX: &str = "index";

pub fn install(string: &Library, for_prelude: &Library) -> mlua::Result<()> {
    string.add("char", from_codes)?;
    string.add("find", find)?;
    string.add("gsub", substitute)?;
    string.add("match", first_match)?;
    string.add("rep", repeat)?;
    for_prelude.add("allow_arguments", |call| {
        budget::allow_buffer(
            call.args.iter().filter_map(Value::as_string).map(|text| text.as_bytes().len()).sum(),
        )
    })?;
    for_prelude.add("gmatch", |call| call.string(1).and(call.string(2)).map(|_| call.args))?;
    for_prelude.add("next_match", next_match)
}

fn from_codes(call: Call) -> mlua::Result<LuaString> {
    let byte = |position| {
        u8::try_from(call.integer(position)?).map_err(|_| call.bad(position, "invalid value"))
    };
    call.lua.create_string((1..=call.args.len()).map(byte).collect::<mlua::Result<Vec<_>>>()?)
}

fn repeat(call: Call) -> mlua::Result<LuaString> {
    let text = call.string(1)?;
    let times = usize::try_from(call.integer(2)?).unwrap_or(0);
    let length = text.len().saturating_mul(times);
    budget::allow_buffer(length)?;
    budget::spend(length)?;
    call.lua.create_string(text.repeat(times))
}

/// Where `find` and `match` begin.
fn start(call: &Call, text: &[u8]) -> mlua::Result<usize> {
    let length = text.len() as i64;
    let position = call.integer_or(3, 1)?;
    Ok(if position < 0 { position + length } else { position - 1 }.clamp(0, length) as usize)
}

fn search(matcher: &mut Matcher, start: usize) -> mlua::Result<Option<Range<usize>>> {
    let last_start = if matcher.take_anchor() { start } else { matcher.text.len() };
    matcher.find(start..last_start + 1)
}

fn find(call: Call) -> mlua::Result<MultiValue> {
    let (text, pattern) = (call.string(1)?, call.string(2)?);
    let start = start(&call, &text)?;
    let is_special = |byte| b"^$*+?.([%-".contains(byte);
    let is_plain = !matches!(call.value(4), Value::Nil | Value::Boolean(false))
        || !until_nul(&pattern).iter().any(is_special);
    let mut matcher = Matcher::new(call.lua, &text, &pattern);
    let found = if is_plain {
        let offset = memchr::memmem::find(&text[start..], &pattern);
        offset.map(|offset| start + offset..start + offset + pattern.len())
    } else {
        search(&mut matcher, start)?
    };
    let Some(found) = found else { return Value::Nil.into_lua_multi(call.lua) };
    (found.start + 1, found.end, captures(&matcher, None)?).into_lua_multi(call.lua)
}

fn first_match(call: Call) -> mlua::Result<MultiValue> {
    let (text, pattern) = (call.string(1)?, call.string(2)?);
    let mut matcher = Matcher::new(call.lua, &text, &pattern);
    match search(&mut matcher, start(&call, &text)?)? {
        Some(found) => captures(&matcher, Some(&found)),
        None => Value::Nil.into_lua_multi(call.lua),
    }
}

/// One round of `gmatch`: where the next one starts, then the captures.
fn next_match(call: Call) -> mlua::Result<MultiValue> {
    let (text, pattern) = (call.string(1)?, call.string(2)?);
    let mut matcher = Matcher::new(call.lua, &text, &pattern);
    let Some(found) = matcher.find(call.integer(3)? as usize..text.len() + 1)? else {
        return Ok(MultiValue::new());
    };
    (found.end.max(found.start + 1), captures(&matcher, Some(&found))?).into_lua_multi(call.lua)
}

/// A pattern without captures gives `whole`.
fn captures(matcher: &Matcher, whole: Option<&Range<usize>>) -> mlua::Result<MultiValue> {
    let count = matcher.captures.len().max(whole.is_some().into());
    (0..count).map(|index| capture(matcher, index, whole)).collect()
}

fn capture(matcher: &Matcher, index: usize, whole: Option<&Range<usize>>) -> mlua::Result<Value> {
    let range = match (matcher.captures.get(index), whole) {
        (Some(Capture::Closed(range)), _) => range,
        (Some(Capture::Position(at)), _) => return Ok(Value::Integer(*at as i64 + 1)),
        (Some(Capture::Open(_)), _) => return Err(raise(matcher.lua, "unfinished capture")),
        (None, Some(whole)) if index == 0 => whole,
        (None, _) => return Err(raise(matcher.lua, "invalid capture index")),
    };
    matcher.lua.create_string(&matcher.text[range.clone()]).map(Value::String)
}

fn substitute(call: Call) -> mlua::Result<(LuaString, i64)> {
    let (text, pattern) = (call.string(1)?, call.string(2)?);
    let most = call.integer_or(4, i64::MAX)?;
    let is_usable = matches!(type_name(call.value(3)), "string" | "number" | "function" | "table");
    call.require(is_usable, 3, "string/function/table expected")?;
    let mut matcher = Matcher::new(call.lua, &text, &pattern);
    let (starts_end, most) =
        if matcher.take_anchor() { (1, most.min(1)) } else { (text.len() + 1, most) };
    let mut out = Vec::new();
    let (mut copied, mut next_start, mut count) = (0, 0, 0);
    while count < most
        && let Some(found) = matcher.find(next_start..starts_end)?
    {
        budget::append(&mut out, &text[copied..found.start])?;
        append_replacement(&call, &matcher, &found, &mut out)?;
        copied = found.end;
        next_start = found.end.max(found.start + 1);
        count += 1;
    }
    budget::append(&mut out, &text[copied..])?;
    Ok((call.lua.create_string(out)?, count))
}

fn append_replacement(
    call: &Call,
    matcher: &Matcher,
    found: &Range<usize>,
    out: &mut Vec<u8>,
) -> mlua::Result<()> {
    let append_value = |out: &mut Vec<u8>, value: Value| {
        if matches!(value, Value::Nil | Value::Boolean(false)) {
            return budget::append(out, &matcher.text[found.clone()]);
        }
        let kind = type_name(&value);
        let invalid = || raise(call.lua, format_args!("invalid replacement value (a {kind})"));
        budget::append(out, &call.lua.coerce_string(value)?.ok_or_else(invalid)?.as_bytes())
    };
    let held_bytes = out.len();
    let call_back =
        |function: &_, args| budget::holding(held_bytes, || call_back(call.lua, function, args));
    let captured = |index| capture(matcher, index, Some(found));
    let template = match call.value(3) {
        Value::Function(function) => {
            let args = captures(matcher, Some(found))?;
            return append_value(out, call_back(function, args)?);
        }
        Value::Table(table) if table.has_metatable() => {
            let index = call.lua.named_registry_value(INDEX)?;
            let args = (table, captured(0)?).into_lua_multi(call.lua)?;
            return append_value(out, call_back(&index, args)?);
        }
        Value::Table(table) => return append_value(out, table.raw_get(captured(0)?)?),
        _ => call.string(3)?,
    };
    let mut pieces = &template[..];
    while let Some(escape) = memchr::memchr(b'%', pieces) {
        budget::append(out, &pieces[..escape])?;
        match pieces.get(escape + 1).copied().unwrap_or(0) {
            b'0' => append_value(out, Value::Nil)?,
            digit @ b'1'..=b'9' => append_value(out, captured(usize::from(digit - b'1'))?)?,
            other => budget::append(out, &[other])?,
        }
        pieces = pieces.get(escape + 2..).unwrap_or_default();
    }
    budget::append(out, pieces)
}
