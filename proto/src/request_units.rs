//! What work costs a tenant.

const BYTES_PER_UNIT: usize = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestUnits(pub u64);

impl RequestUnits {
    /// A command pays for what it wrote on every replica, or else for what it read. A miss still
    /// costs a lookup, so no command is free.
    pub fn for_command(read_bytes: usize, written_bytes: usize, replicas: usize) -> Self {
        let units = match written_bytes {
            0 => read_bytes.div_ceil(BYTES_PER_UNIT).max(1),
            _ => written_bytes.div_ceil(BYTES_PER_UNIT) * replicas,
        };
        Self(units as u64)
    }
}
