//! Collects a server's keyspace notifications.
//!
//! `expired` is left out, because its time is the server's choice, and so is `keymiss`, which
//! differs as documented.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;

use crate::SPARE_KEY;
use crate::check::Check;
use crate::generate::Step;
use crate::wire::{Connection, Frame, command};

const END_CHANNEL: &[u8] = b"__keyevent@differential";

pub(crate) struct Listener(Connection);

/// The command that turns the notifications on.
pub(crate) fn setup() -> Vec<Bytes> {
    command(&[b"CONFIG", b"SET", b"notify-keyspace-events", b"Eg$lshztn"])
}

/// The step whose reply stands for all events before it.
pub(crate) fn comparison() -> Step {
    Step { check: Check::Events, ..Step::new(command(&[b"PUBLISH", END_CHANNEL, b"end"])) }
}

impl Listener {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let mut connection = Connection::open(address)?;
        connection.call(&command(&[b"PSUBSCRIBE", b"__keyevent@*"]))?;
        Ok(Self(connection))
    }

    /// The channels and keys of the events up to the [`comparison`], which must have run.
    pub fn events(&mut self) -> io::Result<Frame> {
        let mut events = Vec::new();
        let mut may_be_expired = HashSet::new();
        loop {
            let message = self.0.receive()?;
            let [_, _, Frame::Blob(_, channel), Frame::Blob(_, key)] = message.items() else {
                return Err(io::Error::other(format!("not a message: {message}")));
            };
            if channel == END_CHANNEL {
                return Ok(Frame::List(b'*', events));
            }
            // The oracle follows an SPOP with SREM, and makes its own draw from the spare key.
            let channel = String::from_utf8_lossy(channel).replace(":spop", ":srem");
            // An empty STORE finds an expired key to delete, unless Redis has already collected it.
            let depends_on_timing = may_be_expired.remove(key) && channel.ends_with(":del");
            if channel.ends_with(":expire") {
                may_be_expired.insert(key.clone());
            }
            if key != SPARE_KEY && !depends_on_timing {
                events.push(Frame::Blob(b'$', [channel.as_bytes(), b" ", key].concat().into()));
            }
        }
    }
}
