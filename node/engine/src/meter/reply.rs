//! The size of a reply.

use std::ops::Add;

use roost_redis::Reply;

#[derive(Clone, Copy, Debug, Default)]
pub struct ReplySize {
    /// The reply itself, and all that is nested in it.
    pub items: usize,
    pub text_bytes: usize,
}

impl ReplySize {
    pub fn of(reply: &Reply) -> Self {
        let item = |text_bytes| Self { items: 1, text_bytes };
        match reply {
            Reply::Status(text) => item(text.len()),
            Reply::PrintedDouble(text) => item(text.len()),
            Reply::Encoded(frame) => item(frame.len()),
            Reply::BuiltStatus(text)
            | Reply::Error(text)
            | Reply::BigNumber(text)
            | Reply::Bulk(text)
            | Reply::Verbatim(text)
            | Reply::Formatted(_, text) => item(text.len()),
            Reply::Integer(_)
            | Reply::Boolean(_)
            | Reply::Double(_)
            | Reply::Null
            | Reply::NullArray => item(0),
            Reply::Array(items) | Reply::Set(items) => {
                items.iter().fold(item(0), |sum, it| sum + Self::of(it))
            }
            Reply::Map(pairs) | Reply::Pairs(pairs) => {
                pairs.iter().fold(item(0), |sum, it| sum + Self::of(&it.0) + Self::of(&it.1))
            }
        }
    }

    /// What it takes in memory if it shares no text. It is no longer than this in either protocol.
    pub fn bytes(self) -> usize {
        self.items * size_of::<Reply>() + self.text_bytes
    }
}

impl Add for ReplySize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { items: self.items + other.items, text_bytes: self.text_bytes + other.text_bytes }
    }
}

#[cfg(test)]
mod tests {
    use roost_redis::Protocol;

    use super::*;

    #[test]
    fn no_encoding_is_longer() {
        let text = "x".repeat(1000);
        for item in [
            Reply::Status(text.clone().leak()),
            Reply::PrintedDouble(text.clone()),
            Reply::Formatted(*b"txt", text.into()),
            Reply::Integer(i64::MIN),
            Reply::Double(-f64::MIN_POSITIVE),
            Reply::Double(-1.234_567_890_123_456_7e-5),
            Reply::Double(f64::MIN),
        ] {
            let reply = Reply::Pairs(vec![(item.clone(), item); 100]);
            for protocol in [Protocol::Resp2, Protocol::Resp3] {
                assert!(reply.to_bytes(protocol).len() <= ReplySize::of(&reply).bytes());
            }
        }
    }
}
