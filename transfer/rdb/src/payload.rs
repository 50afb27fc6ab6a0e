//! The footer of a DUMP or FUNCTION DUMP payload.
//!
//! ```text
//! contents  version:2  checksum:8
//! ```
//! Both are little-endian, and the checksum covers the version.

use bytes::Bytes;
use roost_redis::limits::MAX_STRING_BYTES;

use crate::{CHECKSUM, Decoder, Encoder, WRITTEN_VERSION, is_known_version};

pub fn seal(mut contents: Encoder) -> Bytes {
    contents.raw(&WRITTEN_VERSION.to_le_bytes());
    contents.raw(&CHECKSUM.checksum(&contents.0).to_le_bytes());
    contents.0.into()
}

/// The contents, unless the version or the checksum is wrong.
pub fn open(payload: &[u8]) -> Option<Decoder<&[u8]>> {
    let (covered, checksum) = payload.split_last_chunk()?;
    let (contents, version) = covered.split_last_chunk()?;
    let version = u16::from_le_bytes(*version);
    let is_valid =
        is_known_version(version) && CHECKSUM.checksum(covered) == u64::from_le_bytes(*checksum);
    is_valid.then(|| Decoder { version, ..Decoder::new(contents, MAX_STRING_BYTES as u64) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_what_redis_sealed() {
        let mut contents = open(b"\x00\xc0\n\n\x00n\x9fWE\x0e\xaec\xbb").unwrap();
        assert_eq!((contents.byte().unwrap(), contents.string().unwrap()), (0, "10".into()));
        assert!(contents.is_empty());
    }

    #[test]
    fn any_damage_is_noticed() {
        let payload = seal(Encoder(b"contents".to_vec()));
        assert!(open(&payload).is_some());
        for index in 0..payload.len() {
            let mut damaged = payload.to_vec();
            damaged[index] ^= 1;
            assert!(open(&damaged).is_none() && open(&payload[..index]).is_none(), "{index}");
        }
    }
}
