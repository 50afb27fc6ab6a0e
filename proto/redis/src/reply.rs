//! Replies, and their encoding in RESP2 and RESP3.

use bytes::Bytes;

use crate::float;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A reply with its RESP3 type. RESP2 gets the form that Redis falls back to.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(&'static str),
    /// A status that is put together at run time.
    BuiltStatus(Bytes),
    /// Starts with its code, such as `ERR`.
    Error(Bytes),
    Integer(i64),
    Boolean(bool),
    /// The digits of an integer of any size.
    BigNumber(Bytes),
    Bulk(Bytes),
    /// Plain text for people.
    Verbatim(Bytes),
    /// Text in a format that three letters name, such as `mkd`.
    Formatted([u8; 3], Bytes),
    Double(f64),
    /// A double that the command printed itself, as GEOPOS does.
    PrintedDouble(String),
    Null,
    NullArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    /// An array of two-item arrays in RESP3, one flat array in RESP2.
    Pairs(Vec<(Reply, Reply)>),
    /// Strings, doubles and nulls in any nesting, already in the protocol that it will be sent in.
    Encoded(Vec<u8>),
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn error(message: impl Into<Bytes>) -> Self {
        Self::Error(message.into())
    }

    pub fn bulk(value: impl Into<Bytes>) -> Self {
        Self::Bulk(value.into())
    }

    pub fn bulk_or_null(value: Option<Bytes>) -> Self {
        value.map_or(Self::Null, Self::Bulk)
    }

    pub fn bulks(values: impl IntoIterator<Item = Bytes>) -> Self {
        Self::Array(values.into_iter().map(Self::Bulk).collect())
    }

    /// A length or a count.
    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    /// Redis's 1 or 0.
    pub fn flag(flag: bool) -> Self {
        Self::Integer(flag.into())
    }

    pub fn to_bytes(&self, protocol: Protocol) -> Bytes {
        let mut out = Vec::new();
        self.encode(protocol, &mut out);
        out.into()
    }

    pub fn encode(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Self::Status(text) => line(out, b'+', text.as_bytes()),
            Self::BuiltStatus(text) => line(out, b'+', &on_one_line(text)),
            Self::Error(message) => line(out, b'-', &on_one_line(message)),
            Self::Encoded(frame) => out.extend_from_slice(frame),
            Self::Integer(number) => header(out, b':', *number),
            Self::Boolean(flag) if resp3 => line(out, b'#', if *flag { b"t" } else { b"f" }),
            Self::Boolean(flag) => header(out, b':', u8::from(*flag)),
            Self::BigNumber(digits) if resp3 => line(out, b'(', &on_one_line(digits)),
            Self::BigNumber(digits) => blob(out, b'$', &on_one_line(digits)),
            Self::Verbatim(text) if resp3 => blob(out, b'=', &[b"txt:", &text[..]].concat()),
            Self::Formatted(format, text) if resp3 => {
                blob(out, b'=', &[&format[..], b":", text].concat());
            }
            Self::Bulk(value) | Self::Verbatim(value) | Self::Formatted(_, value) => {
                blob(out, b'$', value);
            }
            Self::Double(number) => match float::as_integer(*number) {
                Some(integer) => double(out, resp3, itoa::Buffer::new().format(integer)),
                None => double(out, resp3, &float::format(*number)),
            },
            Self::PrintedDouble(text) => double(out, resp3, text),
            Self::Null | Self::NullArray if resp3 => out.extend_from_slice(b"_\r\n"),
            Self::Null => out.extend_from_slice(b"$-1\r\n"),
            Self::NullArray => out.extend_from_slice(b"*-1\r\n"),
            Self::Array(items) | Self::Set(items) => {
                let is_set = resp3 && matches!(self, Self::Set(_));
                header(out, if is_set { b'~' } else { b'*' }, items.len());
                items.iter().for_each(|item| item.encode(protocol, out));
            }
            Self::Map(pairs) | Self::Pairs(pairs) => {
                let nested = resp3 && matches!(self, Self::Pairs(_));
                match (resp3, nested) {
                    (false, _) => header(out, b'*', pairs.len() * 2),
                    (true, true) => header(out, b'*', pairs.len()),
                    (true, false) => header(out, b'%', pairs.len()),
                }
                for (first, second) in pairs {
                    if nested {
                        header(out, b'*', 2);
                    }
                    first.encode(protocol, out);
                    second.encode(protocol, out);
                }
            }
        }
    }
}

/// For text that holds client input, which must not be able to end the line.
fn on_one_line(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect()
}

#[inline]
fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.reserve(text.len() + 3);
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// A line such as `*3`.
#[inline]
pub fn header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    line(out, kind, itoa::Buffer::new().format(number).as_bytes());
}

/// A bulk string, or its like.
#[inline]
pub fn blob(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    out.reserve(value.len() + 16);
    match value.len() as u8 {
        _ if value.len() >= 100 => header(out, kind, value.len()),
        short @ ..10 => out.extend_from_slice(&[kind, b'0' + short, b'\r', b'\n']),
        long => out.extend_from_slice(&[kind, b'0' + long / 10, b'0' + long % 10, b'\r', b'\n']),
    }
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

fn double(out: &mut Vec<u8>, resp3: bool, text: &str) {
    if resp3 { line(out, b',', text.as_bytes()) } else { blob(out, b'$', text.as_bytes()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resp2_gets_the_fallback_of_each_resp3_type() {
        let pair = || vec![(Reply::bulk("a"), Reply::Double(1.5))];
        for (reply, resp2, resp3) in [
            (Reply::Null, "$-1\r\n", "_\r\n"),
            (Reply::Boolean(false), ":0\r\n", "#f\r\n"),
            (Reply::BigNumber("12".into()), "$2\r\n12\r\n", "(12\r\n"),
            (Reply::Formatted(*b"mkd", "hi".into()), "$2\r\nhi\r\n", "=6\r\nmkd:hi\r\n"),
            (Reply::BuiltStatus("a\nb".into()), "+a b\r\n", "+a b\r\n"),
            (Reply::NullArray, "*-1\r\n", "_\r\n"),
            (Reply::Set(vec![Reply::Integer(-1)]), "*1\r\n:-1\r\n", "~1\r\n:-1\r\n"),
            (Reply::Verbatim("hi".into()), "$2\r\nhi\r\n", "=6\r\ntxt:hi\r\n"),
            (Reply::Map(pair()), "*2\r\n$1\r\na\r\n$3\r\n1.5\r\n", "%1\r\n$1\r\na\r\n,1.5\r\n"),
            (
                Reply::Pairs(pair()),
                "*2\r\n$1\r\na\r\n$3\r\n1.5\r\n",
                "*1\r\n*2\r\n$1\r\na\r\n,1.5\r\n",
            ),
        ] {
            assert_eq!(reply.to_bytes(Protocol::Resp2), resp2);
            assert_eq!(reply.to_bytes(Protocol::Resp3), resp3);
        }
    }

    #[test]
    fn an_error_cannot_smuggle_a_second_reply() {
        assert_eq!(Reply::error("ERR a\r\n+OK").to_bytes(Protocol::Resp2), "-ERR a  +OK\r\n");
    }
}
