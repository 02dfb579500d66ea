//! Packet and message headers (section 3.3).

use std::net::IpAddr;
use std::sync::Arc;

use super::{Family, Validity};
use crate::cursor::{Cursor, Malformed, put_address};
use crate::olsr::wire::Sequence;

pub type Bytes = Arc<[u8]>;

/// Message Type. Those from 128 up are private use; ours avoid olsrd's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind(pub u8);

impl Kind {
    pub const HELLO: Self = Self(1);
    pub const TC: Self = Self(2);
    pub const MID: Self = Self(3);
    pub const HNA: Self = Self(4);
    pub const STAMP: Self = Self(140);
    pub const DIGEST: Self = Self(141);
    pub const SUMMARY: Self = Self(142);
    /// An HNA of the address family that the network does not run on.
    pub const FOREIGN_HNA: Self = Self(143);
    /// What the layer above has to say about the originator; opaque here.
    pub const NODE_INFO: Self = Self(144);
    /// Every link of the originator, with its cost.
    pub const COSTS: Self = Self(145);
    /// Where the originator stands in the election of clusterheads.
    pub const BALLOT: Self = Self(146);
    /// A clusterhead's members, laid out as a TC.
    pub const TC_CLUSTER: Self = Self(147);
    /// The addresses that the originator wants routes to, laid out as a MID. An empty one is a reply.
    pub const ROUTE: Self = Self(148);
    /// Networks of either family that the originator has learnt from other routers, and that nobody vouches for.
    pub const BRIDGED: Self = Self(149);
    /// olsrd's own.
    pub const LQ_HELLO: Self = Self(201);
    pub const LQ_TC: Self = Self(202);

    /// Whether it lists the originator's links, under an ANSN.
    pub fn lists_links(self) -> bool {
        matches!(self, Self::TC | Self::COSTS | Self::LQ_TC)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::HELLO => "HELLO",
            Self::TC => "TC",
            Self::MID => "MID",
            Self::HNA | Self::FOREIGN_HNA => "HNA",
            Self::STAMP => "Stamp",
            Self::DIGEST => "Digest",
            Self::SUMMARY => "Summary",
            Self::NODE_INFO => "Note",
            Self::COSTS => "Costs",
            Self::BALLOT => "Ballot",
            Self::TC_CLUSTER => "TC_Cluster",
            Self::ROUTE => "ROUTE",
            _ => "other",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub validity: Validity,
    pub originator: IpAddr,
    pub ttl: u8,
    pub hops: u8,
    pub sequence: Sequence,
    pub body: Bytes,
}

impl Message {
    pub fn header_size(family: Family) -> usize {
        8 + family.width()
    }

    pub fn size(&self) -> usize {
        Self::header_size(Family::of(self.originator)) + self.body.len()
    }

    /// The message as the next hop gets it (section 3.4.1).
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub sequence: Sequence,
    pub messages: Vec<Message>,
}

impl Packet {
    pub const HEADER_SIZE: usize = 4;

    pub fn parse(family: Family, bytes: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(bytes);
        // Section 3.4, step 1: a packet with no message is discarded.
        if usize::from(input.u16()?) != bytes.len() || bytes.len() <= Self::HEADER_SIZE {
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
        self.messages.iter().for_each(|message| message.emit(&mut out));
        out
    }
}
