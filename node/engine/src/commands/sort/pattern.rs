//! The patterns of BY and GET, which name a string or a hash's field for each element.

use bytes::Bytes;
use roost_redis::c_string::until_nul;

use crate::error::Result;
use crate::txn::Txn;
use crate::types::members::Members;
use crate::types::string::StoredString;
use crate::value::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern<'a> {
    /// `#`
    Element,
    /// Has no `*`, so it names nothing.
    Constant,
    /// `prefix*suffix` or `prefix*suffix->field`
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    /// As in Redis, nothing after a NUL has a special meaning.
    pub fn parse(text: &'a [u8]) -> Self {
        let visible = until_nul(text);
        let Some(star) = visible.iter().position(|&byte| byte == b'*') else {
            return if visible == b"#" { Self::Element } else { Self::Constant };
        };
        let prefix = &text[..star];
        let rest = &text[star + 1..];
        // An arrow counts only if something follows it.
        match visible[star + 1..].windows(3).position(|window| window.starts_with(b"->")) {
            Some(at) => Self::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// A key of the wrong type counts as missing.
    pub fn look_up(self, txn: &mut Txn, element: &Bytes) -> Result<Option<Bytes>> {
        let (prefix, suffix, field) = match self {
            Self::Element => return txn.reserve(element.len()).map(|()| Some(element.clone())),
            Self::Constant => return Ok(None),
            Self::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        let name = Bytes::from([prefix, element, suffix].concat());
        // Bounds the time that a long pattern can take.
        txn.reserve(name.len() + field.map_or(0, <[u8]>::len))?;
        match (txn.get(&name), field) {
            (Some(value), Some(field)) if value.kind == Kind::Hash => {
                Members::of(&name, value).get(txn, field)
            }
            (Some(value), None) => {
                StoredString::from_value(value).map(|string| string.contents(txn)).transpose()
            }
            _ => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_star_and_the_first_arrow_after_it_count() {
        let key = |prefix: &'static str, suffix: &'static str, field: Option<&'static str>| {
            let (prefix, suffix) = (prefix.as_bytes(), suffix.as_bytes());
            Pattern::Key { prefix, suffix, field: field.map(str::as_bytes) }
        };
        for (text, pattern) in [
            ("#", Pattern::Element),
            ("a\0*", Pattern::Constant),
            ("a->*b*", key("a->", "b*", None)),
            ("a*->", key("a", "->", None)),
            ("*b->c->d", key("", "b", Some("c->d"))),
        ] {
            assert_eq!(Pattern::parse(text.as_bytes()), pattern, "{text:?}");
        }
    }
}
