//! Packet and message headers (section 3.3).

use std::net::IpAddr;
use std::sync::Arc;

use super::{Family, Kind, Sequence, Validity};
use crate::cursor::{Cursor, Malformed, put_address};

/// A message body, which its copies share.
pub type Bytes = Arc<[u8]>;

/// One message: its header (section 3.3.2), and its body unparsed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// Vtime: how long receivers may believe the message.
    pub validity: Validity,
    /// The main address of the node that created the message.
    pub originator: IpAddr,
    pub ttl: u8,
    /// How many times the message has been relayed.
    pub hops: u8,
    pub sequence: Sequence,
    pub body: Bytes,
}

impl Message {
    /// The TTL of a message for the neighbours only.
    pub const NEIGHBOR_TTL: u8 = 1;
    /// The TTL of a message for the whole network.
    pub const FLOOD_TTL: u8 = 255;
    /// The size of every body is a multiple of this.
    pub const WORD_SIZE: usize = 4;
    /// The size of the header's fields other than the originator's address.
    const FIXED_HEADER_SIZE: usize = 8;

    pub fn header_size(family: Family) -> usize {
        Self::FIXED_HEADER_SIZE + family.width()
    }

    /// Returns the size of the header and the body.
    pub fn size(&self) -> usize {
        Self::header_size(Family::of(self.originator)) + self.body.len()
    }

    /// Returns the message as the next hop gets it (section 3.4.1).
    pub fn one_hop_further(&self) -> Self {
        Self { ttl: self.ttl.saturating_sub(1), hops: self.hops.saturating_add(1), ..self.clone() }
    }

    fn parse(family: Family, input: &mut Cursor) -> Result<Self, Malformed> {
        let kind = Kind(input.u8()?);
        let validity = Validity(input.u8()?);
        let body_size = usize::from(input.u16()?).checked_sub(Self::header_size(family)).ok_or(Malformed)?;
        Ok(Self {
            kind,
            validity,
            originator: input.address(family.width())?,
            ttl: input.u8()?,
            hops: input.u8()?,
            sequence: Sequence(input.u16()?),
            body: input.bytes(body_size)?.into(),
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.extend([self.kind.0, self.validity.0]);
        out.extend((self.size() as u16).to_be_bytes());
        put_address(out, self.originator);
        out.extend([self.ttl, self.hops]);
        out.extend(self.sequence.0.to_be_bytes());
        out.extend_from_slice(&self.body);
    }
}

/// The payload of one UDP datagram (section 3.3.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub sequence: Sequence,
    pub messages: Vec<Message>,
}

impl Packet {
    pub const HEADER_SIZE: usize = 4;

    pub fn parse(family: Family, bytes: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(bytes);
        let declared_size = usize::from(input.u16()?);
        // Section 3.4, step 1: a packet with no message is discarded.
        if declared_size != bytes.len() || bytes.len() <= Self::HEADER_SIZE {
            return Err(Malformed);
        }
        Ok(Self {
            sequence: Sequence(input.u16()?),
            messages: input.repeat(|input| Message::parse(family, input))?,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let size = Self::HEADER_SIZE + self.messages.iter().map(Message::size).sum::<usize>();
        let mut out = Vec::with_capacity(size);
        out.extend((size as u16).to_be_bytes());
        out.extend(self.sequence.0.to_be_bytes());
        for message in &self.messages {
            message.emit(&mut out);
        }
        out
    }
}
