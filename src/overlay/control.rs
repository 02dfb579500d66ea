//! What a control frame can hold.

use std::net::SocketAddr;

use crate::cursor::{Cursor, Malformed, put_endpoint, with_length};

/// Of each node, in an offer or a note.
pub const MAX_ENDPOINTS: usize = 8;
const WANTS_LINK: u8 = 1;
const ASKS_ADDRESS: u8 = 2;
const IS_LAPSING: u8 = 4;

/// Asks for a reply with the same number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Probe {
    pub number: u32,
    /// The sender wants this path to be an OLSR link.
    pub wants_link: bool,
    pub asks_address: bool,
    /// The sender no longer uses the path. Without this, each end would revive what the other has just dropped.
    pub is_lapsing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control<'a> {
    /// Tells an initiator that the responder holds the new keys.
    Confirm,
    /// The sender is closing every session with the receiver.
    Goodbye,
    Probe(Probe),
    /// With where the probe came from, if it asked.
    Reply(u32, Option<SocketAddr>),
    Olsr(&'a [u8]),
    /// Where the sender might be reached directly.
    Offer {
        is_answer: bool,
        endpoints: Vec<SocketAddr>,
    },
    Revocations(Vec<&'a [u8]>),
    /// Equal at two nodes that hold the same revocations.
    Tally {
        sum: u64,
        asks: bool,
    },
    AddressClaim(&'a [u8]),
    /// A question or an answer of `tunhop ping` and `trace`; opaque here.
    Inquiry(&'a [u8]),
    /// From a later version, and ignored.
    Unknown,
}

pub fn is_probe_or_reply(payload: &[u8]) -> bool {
    matches!(Control::parse(payload), Ok(Control::Probe(_) | Control::Reply(..)))
}

impl<'a> Control<'a> {
    /// Bytes beyond the known fields are padding, or are for later versions.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(payload);
        Ok(match input.u8()? {
            1 => Self::Confirm,
            2 => Self::Goodbye,
            3 => {
                let (number, flags) = (input.u32()?, input.u8()?);
                Self::Probe(Probe {
                    number,
                    wants_link: flags & WANTS_LINK != 0,
                    asks_address: flags & ASKS_ADDRESS != 0,
                    is_lapsing: flags & IS_LAPSING != 0,
                })
            }
            4 => Self::Reply(input.u32()?, parse_endpoints(&mut input)?.pop()),
            5 => Self::Olsr(input.0),
            6 => Self::Offer { is_answer: input.u8()? & 1 != 0, endpoints: parse_endpoints(&mut input)? },
            7 => Self::Revocations(input.counted(usize::MAX, Cursor::long_bytes)?),
            8 => Self::Tally { sum: input.u64()?, asks: input.u8()? & 1 != 0 },
            9 => Self::AddressClaim(input.long_bytes()?),
            10 => Self::Inquiry(input.0),
            _ => Self::Unknown,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        match self {
            Self::Unknown => vec![0],
            Self::Confirm => vec![1],
            Self::Goodbye => vec![2],
            Self::Probe(probe) => {
                let flags = u8::from(probe.wants_link) * WANTS_LINK
                    + u8::from(probe.asks_address) * ASKS_ADDRESS
                    + u8::from(probe.is_lapsing) * IS_LAPSING;
                [&[3][..], &probe.number.to_be_bytes(), &[flags]].concat()
            }
            Self::Reply(number, from) => {
                [&[4][..], &number.to_be_bytes(), &emit_endpoints(from.as_slice())].concat()
            }
            Self::Revocations(list) => [7, list.len() as u8]
                .into_iter()
                .chain(list.iter().flat_map(|one| with_length(one)))
                .collect(),
            Self::Tally { sum, asks } => [&[8][..], &sum.to_be_bytes(), &[u8::from(*asks)]].concat(),
            Self::AddressClaim(address_claim) => [vec![9], with_length(address_claim)].concat(),
            Self::Inquiry(inquiry) => [&[10][..], inquiry].concat(),
            Self::Olsr(packet) => [&[5][..], packet].concat(),
            Self::Offer { is_answer, endpoints } => {
                [&[6, u8::from(*is_answer)][..], &emit_endpoints(endpoints)].concat()
            }
        }
    }
}

pub fn parse_endpoints(input: &mut Cursor) -> Result<Vec<SocketAddr>, Malformed> {
    input.counted(MAX_ENDPOINTS, Cursor::endpoint)
}

/// The first `MAX_ENDPOINTS`.
pub fn emit_endpoints(endpoints: &[SocketAddr]) -> Vec<u8> {
    let mut out = vec![endpoints.len().min(MAX_ENDPOINTS) as u8];
    endpoints.iter().take(MAX_ENDPOINTS).for_each(|&endpoint| put_endpoint(&mut out, endpoint));
    out
}
