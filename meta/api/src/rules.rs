//! What the cluster refuses whatever its state, so a client can check it before it changes anything.

use crate::AdminError;

pub const MAX_CREDENTIALS: usize = 32;

const MAX_NAME_BYTES: usize = 63;
const MAX_TTL_MS: u64 = 100 * 365 * 86_400_000;

/// Names go into URLs and into `TENANT:PASSWORD` as they are.
pub fn check_name(kind: &str, name: &str) -> Result<(), AdminError> {
    let is_valid = name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    is_valid.then_some(()).ok_or_else(|| {
        AdminError::invalid(format!(
            "{name:?} cannot name a {kind}: use up to {MAX_NAME_BYTES} letters, digits, `-`, `_` or `.`, \
             starting with a letter or a digit"
        ))
    })
}

pub fn check_table(name: Option<&str>, default_ttl_ms: Option<u64>) -> Result<(), AdminError> {
    if let Some(name) = name {
        check_name("table", name)?;
        if name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(AdminError::invalid("a table's name cannot be a number"));
        }
    }
    if default_ttl_ms.is_some_and(|ttl| !(1..=MAX_TTL_MS).contains(&ttl)) {
        return Err(AdminError::invalid(
            "a default TTL is between 1 ms and 100 years; `none` removes it",
        ));
    }
    Ok(())
}
