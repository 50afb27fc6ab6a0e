//! Starts a cluster's processes on one machine. The playground and the tests share it.

mod layout;
mod position;
mod process;

use std::io;
use std::net::{IpAddr, TcpListener};

pub use layout::Layout;
pub use nix::sys::signal::Signal;
pub use position::{Addresses, Position, Role};
pub use process::Process;

/// The first of `count` consecutive ports that are free now. They lie below the range that the
/// kernel hands to outgoing connections, so they stay free while their process restarts.
pub fn free_ports(ip: IpAddr, count: u16) -> io::Result<u16> {
    let is_free =
        |&first: &u16| (first..first + count).all(|port| TcpListener::bind((ip, port)).is_ok());
    let found = std::iter::repeat_with(|| fastrand::u16(10_000..32_000)).take(1000).find(is_free);
    found.ok_or_else(|| io::Error::other(format!("there are no free ports on {ip}")))
}
