//! The messages that a control frame can hold. docs/protocol.md has their formats.

use std::net::SocketAddr;
use std::time::Duration;

use crate::cursor::{Cursor, Malformed, put_endpoint, with_length};

/// The most endpoints that a node tells of itself, in an offer or in its node info.
pub const MAX_ENDPOINTS: usize = 8;

/// A probe's wait is not worth telling if it is shorter than this.
const LEAST_HELD: Duration = Duration::from_micros(250);

// A message's first byte is its type.
const UNASSIGNED: u8 = 0;
const CONFIRM: u8 = 1;
const GOODBYE: u8 = 2;
const PROBE: u8 = 3;
const REPLY: u8 = 4;
const OLSR: u8 = 5;
const OFFER: u8 = 6;
const REVOCATIONS: u8 = 7;
const TALLY: u8 = 8;
const ADDRESS_CLAIM: u8 = 9;
const INQUIRY: u8 = 10;
const ROTATION: u8 = 11;
const ROTATION_TALLY: u8 = 12;
const JOINS: u8 = 13;

// These are the flags of a probe, of an offer and of a tally.
const PROBE_WANTS_LINK: u8 = 1;
const PROBE_ASKS_ADDRESS: u8 = 2;
const PROBE_IS_LAPSING: u8 = 4;
const OFFER_IS_ANSWER: u8 = 1;
const OFFER_CAN_SCAN: u8 = 2;
const OFFER_CAN_OPEN_PORTS: u8 = 4;
const TALLY_WANTS_ANSWER: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control<'a> {
    /// Tells an initiator that the responder holds the new keys.
    Confirm,
    /// The sender is closing every session with the receiver.
    Goodbye,
    Probe(Probe),
    Reply(Reply),
    /// An OLSR packet, which is opaque here.
    Olsr(&'a [u8]),
    Offer(Offer),
    /// Encoded revocations, which have yet to be verified.
    Revocations(Vec<&'a [u8]>),
    Tally(Tally),
    /// An encoded address claim: the sender's own, or that of a node with the receiver's address.
    AddressClaim(&'a [u8]),
    /// A question or an answer of `tunhop ping` or `tunhop trace`, which is opaque here.
    Inquiry(&'a [u8]),
    /// Encoded items of a rotation, which have yet to be verified.
    Rotation(Vec<&'a [u8]>),
    RotationTally(Tally),
    /// The multicast streams that a neighbour wants, which are opaque here.
    Joins(&'a [u8]),
    /// A message from a later version, which is ignored.
    Unknown,
}

/// Asks for a [`Reply`] with the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub number: u32,
    /// The sender wants this path to be an OLSR link.
    pub wants_link: bool,
    /// The sender wants to know which endpoint the probe came from.
    pub asks_address: bool,
    /// The sender no longer uses the path. Without this, each end would revive what the other has just
    /// dropped.
    pub is_lapsing: bool,
}

impl Probe {
    /// Tries an endpoint that no path uses yet, as in hole punching.
    pub const TRIAL: Self = Self { number: 0, wants_link: false, asks_address: false, is_lapsing: false };

    /// Sets the numbers of path MTU probes apart from those that measure loss.
    pub const PATH_MTU_BIT: u32 = 1 << 31;

    pub fn is_trial(&self) -> bool {
        self.number == Self::TRIAL.number
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub number: u32,
    /// The endpoint that the probe came from, if it asked.
    pub observed: Option<SocketAddr>,
    /// How long the probe waited at the host that answers it, like QUIC's ACK Delay.
    pub held: Duration,
}

impl Reply {
    pub fn is_to_trial(&self) -> bool {
        self.number == Probe::TRIAL.number
    }
}

/// Tells where the sender might be reached directly, for hole punching.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The offer answers one from the receiver, and so needs no answer itself.
    pub is_answer: bool,
    /// The part that the sender can take if the first probes fail. Its outside endpoint then comes first.
    pub role: Option<PortRole>,
    pub endpoints: Vec<SocketAddr>,
}

/// The two parts in finding a way through one symmetric NAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortRole {
    /// The node's outside port is the same toward everybody. It probes many ports of the other's NAT.
    Scanner,
    /// The node's outside port cannot be foreseen. It opens many, from spare ports of its own.
    Opener,
}

/// A digest of the sender's revocations or of its items of a rotation. It is equal at two nodes that hold the
/// same ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub sum: u64,
    /// The sender asks for the receiver's tally.
    pub wants_answer: bool,
}

impl Tally {
    fn parse(input: &mut Cursor) -> Result<Self, Malformed> {
        Ok(Self { sum: input.u64()?, wants_answer: input.u8()? & TALLY_WANTS_ANSWER != 0 })
    }

    fn emit(self) -> Vec<u8> {
        [&self.sum.to_be_bytes()[..], &[if self.wants_answer { TALLY_WANTS_ANSWER } else { 0 }]].concat()
    }
}

/// Tells by its type alone whether a message measures a link, and so should not wait behind others.
pub fn is_probe_or_reply(payload: &[u8]) -> bool {
    matches!(payload.first(), Some(&(PROBE | REPLY)))
}

impl<'a> Control<'a> {
    /// Whether the message tries a path, or answers such a try.
    pub fn is_about_trial(&self) -> bool {
        match self {
            Self::Probe(probe) => probe.is_trial(),
            Self::Reply(reply) => reply.is_to_trial(),
            _ => false,
        }
    }

    /// Bytes beyond the known fields are padding, or are for later versions.
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(payload);
        Ok(match input.u8()? {
            CONFIRM => Self::Confirm,
            GOODBYE => Self::Goodbye,
            PROBE => {
                let number = input.u32()?;
                let flags = input.u8()?;
                Self::Probe(Probe {
                    number,
                    wants_link: flags & PROBE_WANTS_LINK != 0,
                    asks_address: flags & PROBE_ASKS_ADDRESS != 0,
                    is_lapsing: flags & PROBE_IS_LAPSING != 0,
                })
            }
            REPLY => Self::Reply(Reply {
                number: input.u32()?,
                observed: parse_endpoints(&mut input)?.pop(),
                held: Duration::from_micros(input.u32().unwrap_or(0).into()),
            }),
            OLSR => Self::Olsr(input.0),
            OFFER => {
                let flags = input.u8()?;
                let role = match flags & (OFFER_CAN_SCAN | OFFER_CAN_OPEN_PORTS) {
                    OFFER_CAN_SCAN => Some(PortRole::Scanner),
                    OFFER_CAN_OPEN_PORTS => Some(PortRole::Opener),
                    _ => None,
                };
                Self::Offer(Offer {
                    is_answer: flags & OFFER_IS_ANSWER != 0,
                    role,
                    endpoints: parse_endpoints(&mut input)?,
                })
            }
            REVOCATIONS => Self::Revocations(input.counted(usize::MAX, Cursor::long_bytes)?),
            TALLY => Self::Tally(Tally::parse(&mut input)?),
            ADDRESS_CLAIM => Self::AddressClaim(input.long_bytes()?),
            INQUIRY => Self::Inquiry(input.0),
            ROTATION => Self::Rotation(input.counted(usize::MAX, Cursor::long_bytes)?),
            ROTATION_TALLY => Self::RotationTally(Tally::parse(&mut input)?),
            JOINS => Self::Joins(input.0),
            _ => Self::Unknown,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        match self {
            Self::Confirm => vec![CONFIRM],
            Self::Goodbye => vec![GOODBYE],
            Self::Probe(probe) => {
                let flags = flag(probe.wants_link, PROBE_WANTS_LINK)
                    | flag(probe.asks_address, PROBE_ASKS_ADDRESS)
                    | flag(probe.is_lapsing, PROBE_IS_LAPSING);
                message(PROBE, &[&probe.number.to_be_bytes(), &[flags]])
            }
            Self::Reply(reply) => {
                let micros = u32::try_from(reply.held.as_micros()).unwrap_or(u32::MAX).to_be_bytes();
                let held: &[u8] = if reply.held >= LEAST_HELD { &micros } else { &[] };
                message(
                    REPLY,
                    &[&reply.number.to_be_bytes(), &emit_endpoints(reply.observed.as_slice()), held],
                )
            }
            Self::Olsr(packet) => message(OLSR, &[packet]),
            Self::Offer(offer) => {
                let flags = flag(offer.is_answer, OFFER_IS_ANSWER)
                    | flag(offer.role == Some(PortRole::Scanner), OFFER_CAN_SCAN)
                    | flag(offer.role == Some(PortRole::Opener), OFFER_CAN_OPEN_PORTS);
                message(OFFER, &[&[flags], &emit_endpoints(&offer.endpoints)])
            }
            Self::Revocations(list) => list_message(REVOCATIONS, list),
            Self::Tally(tally) => message(TALLY, &[&tally.emit()]),
            Self::AddressClaim(claim) => message(ADDRESS_CLAIM, &[&with_length(claim)]),
            Self::Inquiry(inquiry) => message(INQUIRY, &[inquiry]),
            Self::Rotation(items) => list_message(ROTATION, items),
            Self::RotationTally(tally) => message(ROTATION_TALLY, &[&tally.emit()]),
            Self::Joins(joins) => message(JOINS, &[joins]),
            Self::Unknown => vec![UNASSIGNED],
        }
    }
}

fn message(message_type: u8, fields: &[&[u8]]) -> Vec<u8> {
    let mut bytes = vec![message_type];
    for field in fields {
        bytes.extend_from_slice(field);
    }
    bytes
}

fn list_message(message_type: u8, list: &[&[u8]]) -> Vec<u8> {
    let items: Vec<u8> = list.iter().flat_map(|item| with_length(item)).collect();
    message(message_type, &[&[list.len() as u8], &items])
}

pub fn parse_endpoints(input: &mut Cursor) -> Result<Vec<SocketAddr>, Malformed> {
    input.counted(MAX_ENDPOINTS, Cursor::endpoint)
}

/// Encodes the first [`MAX_ENDPOINTS`] endpoints, after their count.
pub fn emit_endpoints(endpoints: &[SocketAddr]) -> Vec<u8> {
    let endpoints = &endpoints[..endpoints.len().min(MAX_ENDPOINTS)];
    let mut bytes = vec![endpoints.len() as u8];
    for &endpoint in endpoints {
        put_endpoint(&mut bytes, endpoint);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_message_has_the_bytes_that_the_protocol_gives() {
        let endpoint = "192.0.2.1:258".parse().unwrap();
        let probe = Probe { number: 7, wants_link: true, asks_address: false, is_lapsing: true };
        let cases: [(Control, &[u8]); 12] = [
            (Control::Confirm, &[1]),
            (Control::Goodbye, &[2]),
            (Control::Probe(probe), &[3, 0, 0, 0, 7, 5]),
            (Control::Reply(Reply { number: 7, observed: None, held: Duration::ZERO }), &[4, 0, 0, 0, 7, 0]),
            (
                Control::Reply(Reply { number: 7, observed: None, held: Duration::from_micros(513) }),
                &[4, 0, 0, 0, 7, 0, 0, 0, 2, 1],
            ),
            (Control::Olsr(&[9, 9]), &[5, 9, 9]),
            (
                Control::Offer(Offer {
                    is_answer: true,
                    role: Some(PortRole::Opener),
                    endpoints: vec![endpoint],
                }),
                &[6, 5, 1, 4, 192, 0, 2, 1, 1, 2],
            ),
            (Control::Revocations(vec![&[9]]), &[7, 1, 0, 1, 9]),
            (Control::Tally(Tally { sum: 9, wants_answer: true }), &[8, 0, 0, 0, 0, 0, 0, 0, 9, 1]),
            (Control::AddressClaim(&[9]), &[9, 0, 1, 9]),
            (Control::Inquiry(&[9]), &[10, 9]),
            (Control::Joins(&[9]), &[13, 9]),
        ];
        for (message, bytes) in cases {
            assert_eq!(message.emit(), bytes);
            assert_eq!(Control::parse(bytes), Ok(message));
        }
    }
}
