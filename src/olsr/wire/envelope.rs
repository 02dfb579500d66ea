//! A packet as a router reads and writes it, in which each message has its stamp and its signature with it.

use std::sync::Arc;

use super::{Family, Packet, Sequence, Signature, Stamped, Topic};
use crate::cursor::Malformed;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    pub sequence: Sequence,
    pub items: Vec<Stamped>,
}

impl Envelope {
    /// Reads a packet as a router that does not sign. To that one, a signature is a message like any other.
    pub fn parse(family: Family, bytes: &[u8]) -> Result<Self, Malformed> {
        let Packet { sequence, messages } = Packet::parse(family, bytes)?;
        let item =
            |(stamp, message): (_, &_)| Stamped { stamp, signature: None, message: Clone::clone(message) };
        Ok(Self { sequence, items: Stamped::pair(&messages).map(item).collect() })
    }

    /// Reads a packet, and joins each signature to its message if that comes next. Only a relay of tunhop 0.1
    /// parts the two.
    pub fn parse_signed(family: Family, bytes: &[u8]) -> Result<Self, Malformed> {
        let unjoined = Self::parse(family, bytes)?;
        let mut items: Vec<Stamped> = Vec::with_capacity(unjoined.items.len());
        for mut item in unjoined.items {
            item.signature = items.last().and_then(|before| signature_of(&item, before)).map(Arc::new);
            if item.signature.is_some() {
                items.pop();
            }
            items.push(item);
        }
        Ok(Self { items, ..unjoined })
    }

    pub fn emit(&self) -> Vec<u8> {
        let messages = self.items.iter().cloned().flat_map(Stamped::into_messages).collect();
        Packet { sequence: self.sequence, messages }.emit()
    }

    /// Returns the size of what [`Self::emit`] returns.
    pub fn size(&self) -> usize {
        Packet::HEADER_SIZE + self.items.iter().map(Stamped::size).sum::<usize>()
    }
}

/// Returns the signature in `before`, if that is the one that was sent with `item`.
fn signature_of(item: &Stamped, before: &Stamped) -> Option<Signature> {
    let message = &item.message;
    let is_of_topic =
        message.kind.is_signed() && Topic::of(&before.message) == Topic::of(message).of_signatures();
    if !is_of_topic || before.stamp != item.stamp {
        return None;
    }
    Signature::parse(&before.message).ok().filter(|signature| signature.sequence == message.sequence)
}
