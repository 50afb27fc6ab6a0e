//! JSON as Lua values. `null` becomes `cjson.null`.

use mlua::{Lua, Value};
use roost_redis::c_string::until_nul;
use roost_redis::float;
use roost_redis::limits::MAX_SCRIPT_NESTING;

use super::{ESCAPES, Settings, Switch};
use crate::lua::budget;
use crate::lua::errors::raise;

pub fn decode(lua: &Lua, settings: Settings, text: &[u8]) -> mlua::Result<Value> {
    if text.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return Err(raise(lua, "JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser { lua, settings, text: until_nul(text), at: 0, token_at: 0 };
    let first = parser.token()?;
    let value = parser.value(first, 1)?;
    match parser.token()? {
        Token::End => Ok(value),
        other => Err(parser.unexpected("the end", &other)),
    }
}

enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::Scalar(Value::String(_)) => "T_STRING",
            Self::Scalar(Value::Number(_)) => "T_NUMBER",
            Self::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Self::Scalar(_) => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(fault) => fault,
        }
    }
}

struct Parser<'a> {
    lua: &'a Lua,
    settings: Settings,
    text: &'a [u8],
    at: usize,
    /// Where the latest token starts, or goes wrong.
    token_at: usize,
}

impl Parser<'_> {
    fn value(&mut self, token: Token, depth: usize) -> mlua::Result<Value> {
        match token {
            Token::Scalar(value) => Ok(value),
            Token::Mark(b'{' | b'[')
                if depth > self.settings.decode_max_depth.min(MAX_SCRIPT_NESTING) =>
            {
                let fault = "Found too many nested data structures";
                Err(raise(self.lua, format!("{fault} ({depth}) at character {}", self.at)))
            }
            Token::Mark(b'{') => self.items(b'}', depth),
            Token::Mark(b'[') => self.items(b']', depth),
            other => Err(self.unexpected("value", &other)),
        }
    }

    /// An object or an array, up to its `closing` mark.
    fn items(&mut self, closing: u8, depth: usize) -> mlua::Result<Value> {
        let table = self.lua.create_table()?;
        let mut token = self.token()?;
        if matches!(token, Token::Mark(mark) if mark == closing) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let mut key = Value::Integer(index);
            if closing == b'}' {
                key = self.key(token)?;
                token = self.token()?;
            }
            table.raw_set(key, self.value(token, depth + 1)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == closing => break,
                other if closing == b'}' => {
                    return Err(self.unexpected("comma or object end", &other));
                }
                other => return Err(self.unexpected("comma or array end", &other)),
            };
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self, token: Token) -> mlua::Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn unexpected(&self, wanted: &str, found: &Token) -> mlua::Error {
        let found = found.name();
        let position = self.token_at + 1;
        raise(self.lua, format!("Expected {wanted} but found {found} at character {position}"))
    }

    fn token(&mut self) -> mlua::Result<Token> {
        budget::spend(budget::STEPS_PER_VALUE)?;
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let (token, length) = match self.text[self.at..] {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::NULL), 4),
            _ => self.number(),
        };
        self.at += length;
        Ok(token)
    }

    fn number(&self) -> (Token, usize) {
        let text = &self.text[self.at..];
        let is_lenient = self.settings.decodes_invalid_numbers == Switch::On;
        let is_invalid = match text.strip_prefix(b"-").unwrap_or(text) {
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
            unsigned => {
                text[0] == b'+' || starts_with(unsigned, "inf") || starts_with(unsigned, "nan")
            }
        };
        if !(matches!(text[0], b'-' | b'0'..=b'9') || is_lenient && is_invalid) {
            return (Token::Invalid("invalid token"), 0);
        }
        let parsed = if is_lenient || !is_invalid { leading_number(text) } else { None };
        match parsed {
            Some((number, length)) => (Token::Scalar(Value::Number(number)), length),
            None => (Token::Invalid("invalid number"), 0),
        }
    }

    fn string(&mut self) -> mlua::Result<Token> {
        let mut out = Vec::new();
        self.at += 1;
        let fault = loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len());
            budget::append(&mut out, &rest[..plain])?;
            self.at += plain;
            self.at += match &rest[plain..] {
                [] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(Token::Scalar(Value::String(self.lua.create_string(out)?)));
                }
                escape @ [_, b'u', ..] => {
                    let Some(character) = unicode_escape(escape) else {
                        break "invalid unicode escape code";
                    };
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    character.len_utf16() * UNICODE_ESCAPE_BYTES
                }
                escape => match ESCAPES.iter().find(|known| Some(&known.1) == escape.get(1)) {
                    Some(&(byte, _)) => {
                        out.push(byte);
                        2
                    }
                    None => break "invalid escape code",
                },
            };
        };
        self.token_at = self.at;
        Ok(Token::Invalid(fault))
    }
}

const UNICODE_ESCAPE_BYTES: usize = 6;

/// `\uXXXX`, or two of them for a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<char> {
    let units = text.chunks_exact(UNICODE_ESCAPE_BYTES).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    char::decode_utf16(units).next()?.ok()
}

fn starts_with(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// What C's `strtod` reads from the start of `text`, and how many bytes that is.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let sign = |at: usize| usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let digits = |at: usize, radix| {
        text[at..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let mut end = sign(0);
    if starts_with(&text[end..], "nan") {
        return Some((if text[0] == b'-' { -f64::NAN } else { f64::NAN }, end + 3));
    }
    if let Some(word) = ["infinity", "inf"].iter().find(|word| starts_with(&text[end..], word)) {
        end += word.len();
    } else {
        let is_hexadecimal = starts_with(&text[end..], "0x.") && digits(end + 3, 16) > 0
            || starts_with(&text[end..], "0x") && digits(end + 2, 16) > 0;
        let (prefix, radix, exponent) = if is_hexadecimal { (2, 16, "p") } else { (0, 10, "e") };
        end += prefix + digits(end + prefix, radix);
        if starts_with(&text[end..], ".") {
            end += 1 + digits(end + 1, radix);
        }
        if starts_with(&text[end..], exponent) {
            let start = end + 1 + sign(end + 1);
            let count = digits(start, 10);
            end = if count > 0 { start + count } else { end };
        }
    }
    Some((float::parse_bound(&text[..end])?, end))
}
