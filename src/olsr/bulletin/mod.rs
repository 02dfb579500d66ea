//! Bulletins make flooding reliable. They are not in the RFC, which repairs loss by repetition.
//!
//! A bulletin is all that one node says in one message type, under a version. Its messages are
//! the RFC's and are flooded by MPRs as usual, each behind a stamp. Every node keeps the newest
//! version of each in its `archive`; neighbours compare archives and hand over what the other
//! lacks (`sync`). That one mechanism brings a new neighbour up to date, joins partitions,
//! repairs a lost flood, and tells a restarted node which versions it must outbid.

mod archive;
mod sync;

pub use archive::{Archive, Filed};
pub use sync::Synchronizer;

use super::wire::{Family, Kind, Message, Stamp};

/// A message with its stamp, if it has one. The two always share a packet.
#[derive(Clone, Debug)]
pub struct Stamped {
    pub stamp: Option<Stamp>,
    pub message: Message,
}

impl From<Message> for Stamped {
    fn from(message: Message) -> Self {
        Self { stamp: None, message }
    }
}

impl Stamped {
    /// Joins each stamp of a packet to the message after it.
    pub fn pair(messages: &[Message]) -> impl Iterator<Item = (Option<Stamp>, &Message)> {
        let mut last_stamp: Option<&Message> = None;
        messages.iter().filter_map(move |message| {
            if message.kind == Kind::STAMP {
                last_stamp = Some(message);
                return None;
            }
            let its_own = |stamp: &&Message| {
                stamp.originator == message.originator && stamp.sequence == message.sequence.previous()
            };
            Some((
                last_stamp.take().filter(its_own).and_then(|stamp| Stamp::parse(&stamp.body).ok()),
                message,
            ))
        })
    }

    pub fn into_messages(self) -> impl Iterator<Item = Message> {
        let Self { stamp, message } = self;
        let sequence = message.sequence.previous();
        let stamp = stamp.map(|stamp| Message { kind: Kind::STAMP, sequence, body: stamp.emit(), ..message });
        stamp.into_iter().chain([message])
    }

    pub fn stamp_size(family: Family) -> usize {
        Message::header_size(family) + Stamp::SIZE
    }

    pub fn size(&self) -> usize {
        self.message.size() + self.stamp.map_or(0, |_| Self::stamp_size(Family::of(self.message.originator)))
    }
}
