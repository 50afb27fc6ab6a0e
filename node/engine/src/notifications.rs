//! Keyspace notifications: which of them a tenant wants, and the messages that they make.

use std::fmt;

use bytes::Bytes;

use crate::Message;

/// What one character of `notify-keyspace-events` turns on. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Generic = 0,
    String = 1,
    List = 2,
    Set = 3,
    Hash = 4,
    SortedSet = 5,
    Expired = 6,
    Evicted = 7,
    Stream = 8,
    // 9 is for modules, which Roost does not have.
    New = 10,
    KeyspaceChannels = 11,
    KeyeventChannels = 12,
    KeyMiss = 13,
}

/// The character of each [`Class`], by its number. CONFIG GET prints them in this order.
const CHARACTERS: &[u8] = b"g$lshzxetdnKEm";

/// An event's name, or `None` to send no event.
pub type Event = Option<&'static str>;

/// A set of classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notifications(pub u16);

impl Notifications {
    /// What `A` stands for: every class before [`Class::New`].
    const ALIAS: u16 = (1 << Class::New as u16) - 1;

    pub fn parse(text: &[u8]) -> Option<Self> {
        let bits = |character: &u8| match character {
            b'A' => Some(Self::ALIAS),
            _ => CHARACTERS.iter().position(|known| known == character).map(|bit| 1 << bit),
        };
        text.iter().try_fold(0, |all, character| Some(all | bits(character)?)).map(Self)
    }

    #[inline]
    pub fn has(self, class: Class) -> bool {
        self.0 & 1 << class as u16 != 0
    }

    pub fn messages(self, table: u8, event: &'static str, key: &[u8]) -> Vec<Message> {
        let event = Bytes::from(event);
        let key = Bytes::copy_from_slice(key);
        let channels = [
            (Class::KeyspaceChannels, "keyspace", &key, &event),
            (Class::KeyeventChannels, "keyevent", &event, &key),
        ];
        let wanted = channels.into_iter().filter(|channel| self.has(channel.0));
        let message = |(_, space, name, payload): (_, _, &Bytes, &Bytes)| Message {
            channel: [format!("__{space}@{table}__:").as_bytes(), name].concat().into(),
            payload: payload.clone(),
            is_sharded: false,
        };
        wanted.map(message).collect()
    }
}

/// As in Redis 7.2, `A` hides `n` although it does not imply it.
impl fmt::Display for Notifications {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut first = 0;
        if self.0 & Self::ALIAS == Self::ALIAS {
            out.write_str("A")?;
            first = Class::KeyspaceChannels as usize;
        }
        let mut given = (first..CHARACTERS.len()).filter(|bit| self.0 >> bit & 1 == 1);
        given.try_for_each(|bit| write!(out, "{}", char::from(CHARACTERS[bit])))
    }
}
