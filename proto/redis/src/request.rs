//! Reads commands from a client's bytes: RESP arrays, and the inline form that people type.
//!
//! Memory follows the bytes that have arrived, never a length that the client only announced.

use bytes::{Buf, Bytes, BytesMut};

use crate::integer;
use crate::limits::{
    MAX_ARGUMENTS, MAX_LINE_BYTES, MAX_REQUEST_BYTES, MAX_UNAUTHENTICATED_ARGUMENTS,
    MAX_UNAUTHENTICATED_BYTES,
};

/// The stream cannot be followed past one of these, so the connection must close.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("ERR Protocol error: {0}")]
pub struct ProtocolError(String);

fn broken<T>(reason: impl Into<String>) -> Result<T, ProtocolError> {
    Err(ProtocolError(reason.into()))
}

#[derive(Default)]
pub struct RequestParser {
    args: Vec<Bytes>,
    missing_args: usize,
    /// The length of the argument whose header has been read.
    next_length: Option<usize>,
    request_bytes: usize,
}

impl RequestParser {
    /// Takes the next whole command from `input`, or as much of it as has come.
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        logged_in: bool,
    ) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        while self.missing_args == 0 {
            if input.first() != Some(&b'*') {
                let Some(end) = line_end(input, logged_in, "too big inline request")? else {
                    return Ok(None);
                };
                let words = split_inline(&input.split_to(end + 1))?;
                if words.is_empty() {
                    continue;
                }
                return Ok(Some(words));
            }
            let Some(count) = header(input, logged_in, "too big mbulk count string")? else {
                return Ok(None);
            };
            // Redis skips empty and null arrays.
            let count = match count.map(|count| count.max(0) as usize) {
                Some(count) if count > MAX_UNAUTHENTICATED_ARGUMENTS && !logged_in => {
                    return broken("unauthenticated multibulk length");
                }
                Some(count) if count <= MAX_ARGUMENTS => count,
                _ => return broken("invalid multibulk length"),
            };
            self.args = Vec::with_capacity(count.min(64));
            self.missing_args = count;
            self.request_bytes = 0;
        }
        let earlier_args = self.args.len();
        while self.missing_args > 0 {
            let Some(length) = self.argument_length(input, logged_in)? else { break };
            match input.get(length..length + 2) {
                None => break,
                Some(b"\r\n") => self.args.push(input.split_to(length).freeze()),
                Some(_) => return broken("a bulk string is longer than its announced length"),
            }
            input.advance(2);
            self.next_length = None;
            self.missing_args -= 1;
        }
        if self.missing_args > 0 {
            detach(&mut self.args[earlier_args..]);
            return Ok(None);
        }
        Ok(Some(std::mem::take(&mut self.args)))
    }

    /// What the unfinished command takes up here. An argument stays in the input until it is whole.
    pub fn held_bytes(&self) -> usize {
        self.announced_bytes() - self.next_length.unwrap_or(0)
    }

    /// What it will take up once the argument that is arriving is whole.
    pub fn announced_bytes(&self) -> usize {
        match self.missing_args {
            0 => 0,
            _ => self.request_bytes + self.args.len() * size_of::<Bytes>(),
        }
    }

    fn argument_length(
        &mut self,
        input: &mut BytesMut,
        logged_in: bool,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.next_length.is_some() {
            return Ok(self.next_length);
        }
        if let Some(&other) = input.first().filter(|&&byte| byte != b'$') {
            return broken(format!("expected '$', got '{}'", char::from(other)));
        }
        let Some(length) = header(input, logged_in, "too big bulk count string")? else {
            return Ok(None);
        };
        match length.and_then(|length| usize::try_from(length).ok()) {
            Some(length) if length > MAX_UNAUTHENTICATED_BYTES && !logged_in => {
                broken("unauthenticated bulk length")
            }
            Some(length) if length <= MAX_REQUEST_BYTES - self.request_bytes => {
                self.request_bytes += length;
                self.next_length = Some(length);
                Ok(self.next_length)
            }
            _ => broken("invalid bulk length"),
        }
    }
}

/// A slice pins the whole buffer that it was read into. Without a copy, a client that sent short
/// arguments one by one would hold a buffer for each.
fn detach(args: &mut [Bytes]) {
    let mut copy = Bytes::from(args.concat());
    for arg in args {
        *arg = copy.split_to(arg.len());
    }
}

fn line_end(input: &[u8], logged_in: bool, too_long: &str) -> Result<Option<usize>, ProtocolError> {
    let limit = if logged_in { MAX_LINE_BYTES } else { MAX_UNAUTHENTICATED_BYTES };
    match memchr::memchr(b'\n', &input[..input.len().min(limit)]) {
        None if input.len() >= limit => broken(too_long),
        end => Ok(end),
    }
}

/// Takes a line such as `*3\r\n`, if it has all come. Its number may be malformed.
#[inline]
fn header(
    input: &mut BytesMut,
    logged_in: bool,
    too_long: &str,
) -> Result<Option<Option<i64>>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    let short = match input[..] {
        [_, only @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(only), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((10 * digit(tens) + digit(ones), 5))
        }
        _ => None,
    };
    if let Some((number, length)) = short {
        input.advance(length);
        return Ok(Some(Some(number)));
    }
    let Some(end) = line_end(input, logged_in, too_long)? else { return Ok(None) };
    let number = input[1..end].strip_suffix(b"\r").and_then(integer::parse);
    input.advance(end + 1);
    Ok(Some(number))
}

/// Splits at white space, with `redis-cli`'s rules for quotes and escapes.
pub fn split_inline(mut line: &[u8]) -> Result<Vec<Bytes>, ProtocolError> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let plain =
            line.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte));
        let mut word: Vec<u8> = plain.copied().collect();
        line = &line[word.len()..];
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            let rest = unquote(*quote, rest, &mut word);
            match rest.filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace)) {
                Some(rest) => line = rest,
                None => return broken("unbalanced quotes in request"),
            }
        }
        words.push(word.into());
    }
}

/// Returns what follows the closing quote.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, width) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                let control = b"nrtba".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |position| b"\n\r\t\x08\x07"[position]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            _ => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[width..];
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::{Protocol, Reply};

    fn parse(
        stream: &[u8],
        packet_bytes: usize,
        logged_in: bool,
    ) -> Result<Vec<Vec<Bytes>>, ProtocolError> {
        let mut parser = RequestParser::default();
        let mut input = BytesMut::new();
        let mut commands = Vec::new();
        for packet in stream.chunks(packet_bytes) {
            input.extend_from_slice(packet);
            while let Some(command) = parser.next(&mut input, logged_in)? {
                commands.push(command);
            }
        }
        Ok(commands)
    }

    #[test]
    fn inline_commands_have_quotes_and_escapes() {
        let commands =
            parse(b"\r\n*0\r\nset  \"a\\x41\\n\" 'it\\'s' \"\"\nPING\r\n", 3, true).unwrap();
        assert_eq!(commands, [&["set", "aA\n", "it's", ""][..], &["PING"]]);
    }

    #[test]
    fn broken_frames_are_named() {
        for (stream, logged_in, reason) in [
            ("*x\r\n", true, "invalid multibulk length"),
            ("*99999999999\r\n", true, "invalid multibulk length"),
            ("*1\r\n:1\r\n", true, "expected '$', got ':'"),
            ("*1\r\n$-1\r\n", true, "invalid bulk length"),
            ("*1\r\n$999999999\r\n", true, "invalid bulk length"),
            ("get \"a\"b\n", true, "unbalanced quotes in request"),
            ("get 'a\n", true, "unbalanced quotes in request"),
            (&"a".repeat(MAX_LINE_BYTES), true, "too big inline request"),
            (&"a".repeat(MAX_UNAUTHENTICATED_BYTES), false, "too big inline request"),
            ("*11\r\n", false, "unauthenticated multibulk length"),
            ("*1\r\n$20000\r\n", false, "unauthenticated bulk length"),
        ] {
            assert_eq!(parse(stream.as_bytes(), 4096, logged_in), broken(reason));
        }
    }

    #[test]
    fn an_unfinished_command_holds_what_has_come_and_pins_no_buffer() {
        let mut parser = RequestParser::default();
        let mut input = BytesMut::with_capacity(1000);
        input.extend_from_slice(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$60000000\r\n");
        assert_eq!(parser.next(&mut input, true), Ok(None));
        assert_eq!(parser.held_bytes(), 4 + 2 * size_of::<Bytes>());
        assert_eq!(parser.announced_bytes(), parser.held_bytes() + 60_000_000);
        assert!(input.try_reclaim(1000), "an argument shares the input's memory");
    }

    proptest! {
        #[test]
        fn commands_survive_being_cut_anywhere(
            commands in vec(vec(vec(any::<u8>(), 0..20).prop_map(Bytes::from), 1..5), 1..5),
            packet_bytes in 1..40usize,
        ) {
            let mut stream = Vec::new();
            for command in &commands {
                Reply::bulks(command.clone()).encode(Protocol::Resp2, &mut stream);
            }
            prop_assert_eq!(parse(&stream, packet_bytes, true), Ok(commands));
        }

        #[test]
        fn noise_reads_the_same_however_it_is_cut(noise in "[*$0-2\r\n\"'\\\\x -]{0,40}") {
            prop_assert_eq!(parse(noise.as_bytes(), 1, true), parse(noise.as_bytes(), 64, true));
        }
    }
}
