//! A message together with the stamp and the signature that go before it in a packet.

use std::sync::Arc;

use super::{Family, Kind, Message, Signature, Stamp};

/// A message with its stamp and its signature, if it has them. We always send them in one packet.
#[derive(Clone, Debug, PartialEq, Eq)]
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

    /// Returns the type and the size of each message that [`Self::into_messages`] returns.
    pub fn sizes(&self) -> impl Iterator<Item = (Kind, usize)> {
        let family = Family::of(self.message.originator);
        let kind = self.message.kind;
        let stamp = self.stamp.map(|_| (Kind::STAMP, Self::stamp_size(family)));
        let signature =
            self.signature.as_ref().map(|signature| (kind.signature_kind(), signature.size(family)));
        [signature.and(stamp), signature, stamp, Some((kind, self.message.size()))].into_iter().flatten()
    }

    pub fn size(&self) -> usize {
        self.sizes().map(|(_, size)| size).sum()
    }
}
