//! The Stamp message, which marks the message after it as a part of a bulletin. It is not in the RFC.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Bytes, Family, Kind, Message, Signature};
use crate::cursor::{Cursor, Malformed};

const FLAG_HANDED_OVER: u32 = 1;

/// What a bulletin is about: one originator's messages of one type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic {
    pub originator: IpAddr,
    pub kind: Kind,
}

impl Topic {
    pub fn of(message: &Message) -> Self {
        Self { originator: message.originator, kind: message.kind }
    }

    /// Returns the topic under which tunhop 0.1 keeps this one's signatures.
    pub fn of_signatures(self) -> Self {
        Self { kind: self.kind.signature_kind(), ..self }
    }
}

/// The body of a Stamp message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The bulletin's version. It never wraps, so any two versions of a topic have one order everywhere.
    pub version: u64,
    /// The number of this part, from zero.
    pub part: u16,
    /// How many parts the bulletin has. Zero withdraws the topic, and the message then only names its type.
    pub parts: u16,
    /// Whether the part was sent to one neighbour that lacked it, outside any flood.
    pub handed_over: bool,
}

impl Stamp {
    const SIZE: usize = 16;

    pub fn is_withdrawal(&self) -> bool {
        self.parts == 0
    }

    fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        Ok(Self {
            version: input.u64()?,
            part: input.u16()?,
            parts: input.u16()?,
            handed_over: input.u32()? & FLAG_HANDED_OVER != 0,
        })
    }

    fn emit(&self) -> Bytes {
        let flags = if self.handed_over { FLAG_HANDED_OVER } else { 0 };
        let mut body = Vec::with_capacity(Self::SIZE);
        body.extend(self.version.to_be_bytes());
        body.extend(self.part.to_be_bytes());
        body.extend(self.parts.to_be_bytes());
        body.extend(flags.to_be_bytes());
        body.into()
    }
}

/// A message with its stamp and its signature, if it has them. We always send them in one packet.
#[derive(Clone, Debug)]
pub struct Stamped {
    pub stamp: Option<Stamp>,
    pub signature: Option<Arc<Signature>>,
    pub message: Message,
}

impl From<Message> for Stamped {
    fn from(message: Message) -> Self {
        Self { stamp: None, signature: None, message }
    }
}

impl Stamped {
    /// Returns a packet's messages other than stamps, each with the stamp before it if that is its own: one
    /// with the same originator and the sequence number before.
    pub fn pair(messages: &[Message]) -> impl Iterator<Item = (Option<Stamp>, &Message)> {
        let mut last_stamp: Option<&Message> = None;
        messages.iter().filter_map(move |message| {
            if message.kind == Kind::STAMP {
                last_stamp = Some(message);
                return None;
            }
            let is_its_own = |stamp: &&Message| {
                stamp.originator == message.originator && stamp.sequence == message.sequence.previous()
            };
            let stamp = last_stamp.take().filter(is_its_own).and_then(|stamp| Stamp::parse(&stamp.body).ok());
            Some((stamp, message))
        })
    }

    /// Marks a part of a bulletin as having come outside any flood.
    pub fn mark_handed_over(&mut self) {
        if let Some(stamp) = &mut self.stamp {
            stamp.handed_over = true;
        }
    }

    /// Returns the messages that go into the packet: any signature, and then the message. In a bulletin, each
    /// of the two is behind a stamp.
    pub fn into_messages(self) -> impl Iterator<Item = Message> {
        let Self { stamp, signature, message } = self;
        let signature = signature.map(|signature| signature.emit(&message));
        signature.into_iter().chain([message]).flat_map(move |message| {
            let sequence = message.sequence.previous();
            let stamp =
                stamp.map(|stamp| Message { kind: Kind::STAMP, sequence, body: stamp.emit(), ..message });
            stamp.into_iter().chain([message])
        })
    }

    /// Returns the size of a Stamp message, with its header.
    pub fn stamp_size(family: Family) -> usize {
        Message::header_size(family) + Stamp::SIZE
    }

    /// Returns the size of all that [`Self::into_messages`] returns.
    pub fn size(&self) -> usize {
        let family = Family::of(self.message.originator);
        let stamp = self.stamp.map_or(0, |_| Self::stamp_size(family));
        let signature = self.signature.as_ref().map_or(0, |signature| stamp + signature.size(family));
        signature + stamp + self.message.size()
    }
}
