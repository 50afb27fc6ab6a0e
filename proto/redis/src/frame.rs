//! Takes apart replies that Roost itself encoded. Never give it bytes that a client framed.

use bytes::{Buf, Bytes};

use crate::{Reply, integer};

/// Takes a line such as `*3` or `:7`, and returns its number, or -1 if it has none.
pub fn take_header(reply: &mut Bytes) -> i64 {
    let end = memchr::memchr(b'\r', reply).expect("an encoded reply is whole");
    let number = integer::parse(&reply[1..end]).unwrap_or(-1);
    reply.advance(end + 2);
    number
}

/// Takes one whole reply, still encoded.
pub fn take(replies: &mut Bytes) -> Bytes {
    let whole = replies.clone();
    let mut missing = 1;
    while missing > 0 {
        let kind = replies[0];
        match (kind, usize::try_from(take_header(replies))) {
            (b'$' | b'=', Ok(length)) => replies.advance(length + 2),
            (b'*' | b'~', Ok(items)) => missing += items,
            (b'%', Ok(pairs)) => missing += 2 * pairs,
            _ => {}
        }
        missing -= 1;
    }
    whole.slice(..whole.len() - replies.len())
}

impl Reply {
    /// The same reply with no [`Reply::Encoded`] part. Types that RESP2 lacks do not come back from
    /// it.
    pub fn decoded(self) -> Self {
        match self {
            Self::Encoded(frame) => decode(&mut frame.into()),
            Self::Array(items) => Self::Array(items.into_iter().map(Self::decoded).collect()),
            other => other,
        }
    }
}

/// Takes one whole reply of the kinds that [`Reply::Encoded`] holds.
fn decode(replies: &mut Bytes) -> Reply {
    let line = replies.slice(..memchr::memchr(b'\r', replies).expect("an encoded reply is whole"));
    match (line[0], usize::try_from(take_header(replies))) {
        (b'$', Ok(length)) => Reply::Bulk(replies.split_to(length + 2).slice(..length)),
        (b'*', Ok(count)) => Reply::Array((0..count).map(|_| decode(replies)).collect()),
        (b'~', Ok(count)) => Reply::Set((0..count).map(|_| decode(replies)).collect()),
        (b'%', Ok(count)) => {
            Reply::Map((0..count).map(|_| (decode(replies), decode(replies))).collect())
        }
        (b',', _) => Reply::Double(crate::float::parse(&line[1..]).expect("a printed double")),
        _ => Reply::Null,
    }
}

/// The items of an array, still encoded. `None` for an error or a null.
pub fn items(mut reply: Bytes) -> Option<Vec<Bytes>> {
    let length = usize::try_from(reply.starts_with(b"*").then(|| take_header(&mut reply))?).ok()?;
    Some((0..length).map(|_| take(&mut reply)).collect())
}

/// The numbers of an array of integers.
pub fn integers(reply: Bytes) -> Option<Vec<i64>> {
    Some(items(reply)?.iter_mut().map(take_header).collect())
}

pub fn array(length: usize, encoded: impl IntoIterator<Item = Bytes>) -> Bytes {
    let mut out = format!("*{length}\r\n").into_bytes();
    encoded.into_iter().for_each(|part| out.extend_from_slice(&part));
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Protocol;

    #[test]
    fn an_array_splits_into_its_items_however_they_nest() {
        let nested = Reply::Map(vec![(
            Reply::bulk("\r\n*9"),
            Reply::Set(vec![Reply::Double(1.5), Reply::Null]),
        )]);
        let replies = vec![
            Reply::OK,
            nested,
            Reply::NullArray,
            Reply::Integer(3),
            Reply::Verbatim("a".into()),
        ];
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let encoded: Vec<_> = replies.iter().map(|reply| reply.to_bytes(protocol)).collect();
            assert_eq!(items(Reply::Array(replies.clone()).to_bytes(protocol)), Some(encoded));
            assert_eq!(items(Reply::NullArray.to_bytes(protocol)), None);
        }
    }
}
