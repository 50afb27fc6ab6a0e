//! Lua 5.1's patterns. Its own matcher can neither be interrupted nor bounds its recursion.

use std::ops::Range;

use mlua::Lua;
use roost_redis::c_string::until_nul;

use super::budget;
use super::errors::raise;

const MAX_CAPTURES: usize = 32;

/// The bound of later versions of Lua.
const MAX_DEPTH: usize = 200;

#[derive(Clone)]
pub enum Capture {
    Open(usize),
    Closed(Range<usize>),
    /// `()`
    Position(usize),
}

pub struct Matcher<'a> {
    pub lua: &'a Lua,
    pub text: &'a [u8],
    pub captures: Vec<Capture>,
    pattern: &'a [u8],
    depth: usize,
}

/// Where a match ends, if there is one.
type End = mlua::Result<Option<usize>>;

impl<'a> Matcher<'a> {
    /// A pattern ends at its first NUL.
    pub fn new(lua: &'a Lua, text: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { lua, text, captures: Vec::new(), pattern: until_nul(pattern), depth: 0 }
    }

    /// Takes a leading `^` off the pattern.
    pub fn take_anchor(&mut self) -> bool {
        self.pattern.starts_with(b"^") && self.pattern.split_off_first().is_some()
    }

    /// The first match that starts within `starts`.
    pub fn find(&mut self, starts: Range<usize>) -> mlua::Result<Option<Range<usize>>> {
        for start in starts {
            self.captures.clear();
            if let Some(end) = self.descend(start, self.pattern)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    fn descend(&mut self, at: usize, pattern: &[u8]) -> End {
        if self.depth == MAX_DEPTH {
            return Err(raise(self.lua, "pattern too complex"));
        }
        self.depth += 1;
        let end = self.follow(at, pattern);
        self.depth -= 1;
        end
    }

    fn follow(&mut self, mut at: usize, mut pattern: &[u8]) -> End {
        loop {
            budget::spend(1)?;
            let advanced;
            (advanced, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(raise(self.lua, "unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match self.split_class(pattern)? {
                    (class, [b'*', rest @ ..]) => return self.longest(at, 0, class, rest),
                    (class, [b'+', rest @ ..]) => return self.longest(at, 1, class, rest),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest),
                    (class, [b'?', rest @ ..]) => {
                        if self.accepts(at, class)?
                            && let Some(end) = self.descend(at + 1, rest)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (class, rest) => (self.accepts(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = advanced else { return Ok(None) };
            at = next;
        }
    }

    fn longest(&mut self, at: usize, least: usize, class: &[u8], rest: &[u8]) -> End {
        let mut furthest = at;
        while self.accepts(furthest, class)? {
            furthest += 1;
        }
        for next in (at + least..=furthest).rev() {
            if let Some(end) = self.descend(next, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], rest: &[u8]) -> End {
        loop {
            let end = self.descend(at, rest)?;
            if end.is_some() || !self.accepts(at, class)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8]) -> End {
        if self.captures.len() == MAX_CAPTURES {
            return Err(raise(self.lua, "too many captures"));
        }
        self.captures.push(capture);
        let end = self.descend(at, rest)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> End {
        let innermost = self.captures.iter().enumerate().rev().find_map(|capture| match capture {
            (index, Capture::Open(start)) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| raise(self.lua, "invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start..at);
        let end = self.descend(at, rest)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> End {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut unclosed = 1usize;
        let length = self.text[at + 1..].iter().position(|&byte| {
            unclosed =
                if byte == close { unclosed - 1 } else { unclosed + usize::from(byte == open) };
            unclosed == 0
        });
        budget::spend(length.unwrap_or(self.text.len() - at))?;
        Ok(length.map(|length| at + length + 2))
    }

    fn frontier<'p>(
        &self,
        at: usize,
        pattern: &'p [u8],
    ) -> mlua::Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(raise(self.lua, "missing '[' after '%f' in pattern"));
        }
        let (class, rest) = self.split_class(pattern)?;
        let holds = |at: Option<usize>| {
            is_in_class(at.and_then(|at| self.text.get(at)).copied().unwrap_or(0), class)
        };
        Ok(((!holds(at.checked_sub(1)) && holds(Some(at))).then_some(at), rest))
    }

    /// `%1`
    fn repeated(&self, at: usize, digit: u8) -> End {
        match digit.checked_sub(b'1').and_then(|index| self.captures.get(usize::from(index))) {
            Some(Capture::Closed(range)) => {
                budget::spend(range.len())?;
                let is_repeated = self.text[at..].starts_with(&self.text[range.clone()]);
                Ok(is_repeated.then_some(at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => Err(raise(self.lua, "invalid capture index")),
        }
    }

    /// Splits off the item that matches one byte: `a`, `.`, `%a` or `[a-z]`.
    fn split_class<'p>(&self, pattern: &'p [u8]) -> mlua::Result<(&'p [u8], &'p [u8])> {
        let length = match pattern {
            [b'%'] => return Err(raise(self.lua, "malformed pattern (ends with '%')")),
            [b'%', ..] => 2,
            [b'[', rest @ ..] => {
                let mut end = if rest.starts_with(b"^") { 2 } else { 1 };
                loop {
                    match pattern.get(end) {
                        None => return Err(raise(self.lua, "malformed pattern (missing ']')")),
                        Some(b'%') => end += 2,
                        Some(_) => end += 1,
                    }
                    if pattern.get(end) == Some(&b']') {
                        break end + 1;
                    }
                }
            }
            _ => 1,
        };
        budget::spend(length)?;
        Ok(pattern.split_at(length))
    }

    fn accepts(&self, at: usize, class: &[u8]) -> mlua::Result<bool> {
        budget::spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| is_in_class(byte, class)))
    }
}

fn is_in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_in_named_class(byte, *letter),
        [b'[', b'^', set @ .., b']'] => !is_in_set(byte, set),
        [b'[', set @ .., b']'] => is_in_set(byte, set),
        _ => class == [byte],
    }
}

fn is_in_set(byte: u8, mut set: &[u8]) -> bool {
    loop {
        let is_found;
        (is_found, set) = match set {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named_class(byte, *letter), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if is_found {
            return true;
        }
    }
}

fn is_in_named_class(byte: u8, letter: u8) -> bool {
    let is_in = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    is_in != letter.is_ascii_uppercase()
}
