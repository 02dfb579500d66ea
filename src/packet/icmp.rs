//! ICMP (RFC 792) and ICMPv6 (RFC 4443): what a message means, and the errors for packets that go nowhere.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::icmpv4::{self, DestUnreachableHeader};
use etherparse::icmpv6::{self, DestUnreachableCode};
use etherparse::{Icmpv4Type, Icmpv6Type, IpNumber};

use super::flow::{self, Parsed};
use super::{IpHeader, build};

pub const TYPE_AT: usize = 0;
const CODE_AT: usize = 1;
pub const CHECKSUM_AT: usize = 2;
pub const ECHO_IDENTIFIER_AT: usize = 4;
pub const ECHO_SEQUENCE_AT: usize = 6;
/// The MTU in an error about a packet's size. ICMPv6 has two more bytes before it, for MTUs that no link has.
pub const MTU_AT: usize = 6;
pub const HEADER_SIZE: usize = 8;

/// The token bucket for one thread's errors holds this many (RFC 1812 section 4.3.2.8).
pub const BURST: u32 = 50;
/// The token bucket for one thread's errors gains a token at this interval.
pub const SPACING: Duration = Duration::from_millis(10);

/// The types and codes of ICMP.
pub mod v4 {
    pub const ECHO_REPLY: u8 = 0;
    pub const DESTINATION_UNREACHABLE: u8 = 3;
    pub const SOURCE_QUENCH: u8 = 4;
    pub const REDIRECT: u8 = 5;
    pub const ECHO_REQUEST: u8 = 8;
    pub const TIME_EXCEEDED: u8 = 11;
    pub const PARAMETER_PROBLEM: u8 = 12;

    pub const CODE_PORT_UNREACHABLE: u8 = 3;
    pub const CODE_FRAGMENTATION_NEEDED: u8 = 4;

    /// An error, with its 28 bytes of headers, fits the 576 bytes that every host takes.
    pub const MAX_QUOTE: usize = 576 - 28;
}

/// The types and codes of ICMPv6.
pub mod v6 {
    pub const DESTINATION_UNREACHABLE: u8 = 1;
    pub const PACKET_TOO_BIG: u8 = 2;
    pub const TIME_EXCEEDED: u8 = 3;
    pub const PARAMETER_PROBLEM: u8 = 4;
    /// All lower types are errors (RFC 4443 section 2.1).
    pub const FIRST_INFORMATIONAL: u8 = 128;
    pub const ECHO_REQUEST: u8 = 128;
    pub const ECHO_REPLY: u8 = 129;
    pub const REDIRECT: u8 = 137;

    pub const CODE_PORT_UNREACHABLE: u8 = 4;

    /// An error, with its 48 bytes of headers, fits the minimum MTU.
    pub const MAX_QUOTE: usize = 1280 - 48;
}

/// The protocol number of the ICMP that belongs to the family of `address`.
#[inline]
pub fn protocol_for(address: IpAddr) -> IpNumber {
    if address.is_ipv4() { IpNumber::ICMP } else { IpNumber::IPV6_ICMP }
}

/// The meaning of a received message, in either family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    EchoRequest,
    EchoReply,
    /// An error, which quotes the packet that caused it.
    Error(ErrorKind),
    Other,
}

/// What a received error reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    PortUnreachable,
    /// The destination is unreachable for any reason but its port or the packet's size.
    Unreachable,
    TooBig,
    TimeExceeded,
    ParameterProblem,
}

impl ErrorKind {
    /// Whether the error says that the flow cannot work, rather than that one packet was lost.
    pub fn is_fatal(self) -> bool {
        matches!(self, Self::PortUnreachable | Self::Unreachable)
    }
}

impl Message {
    /// Reads the ICMP header `message`, which came behind `header`.
    pub(super) fn parse(header: &IpHeader, message: &[u8; HEADER_SIZE]) -> Self {
        if header.is_ipv4() {
            Self::of_v4(message[TYPE_AT], message[CODE_AT])
        } else {
            Self::of_v6(message[TYPE_AT], message[CODE_AT])
        }
    }

    fn of_v4(message_type: u8, code: u8) -> Self {
        match (message_type, code) {
            (v4::ECHO_REQUEST, _) => Self::EchoRequest,
            (v4::ECHO_REPLY, _) => Self::EchoReply,
            (v4::DESTINATION_UNREACHABLE, v4::CODE_PORT_UNREACHABLE) => {
                Self::Error(ErrorKind::PortUnreachable)
            }
            (v4::DESTINATION_UNREACHABLE, v4::CODE_FRAGMENTATION_NEEDED) => Self::Error(ErrorKind::TooBig),
            (v4::DESTINATION_UNREACHABLE, _) => Self::Error(ErrorKind::Unreachable),
            (v4::TIME_EXCEEDED, _) => Self::Error(ErrorKind::TimeExceeded),
            (v4::PARAMETER_PROBLEM, _) => Self::Error(ErrorKind::ParameterProblem),
            _ => Self::Other,
        }
    }

    fn of_v6(message_type: u8, code: u8) -> Self {
        match (message_type, code) {
            (v6::ECHO_REQUEST, _) => Self::EchoRequest,
            (v6::ECHO_REPLY, _) => Self::EchoReply,
            (v6::DESTINATION_UNREACHABLE, v6::CODE_PORT_UNREACHABLE) => {
                Self::Error(ErrorKind::PortUnreachable)
            }
            (v6::DESTINATION_UNREACHABLE, _) => Self::Error(ErrorKind::Unreachable),
            (v6::PACKET_TOO_BIG, _) => Self::Error(ErrorKind::TooBig),
            (v6::TIME_EXCEEDED, _) => Self::Error(ErrorKind::TimeExceeded),
            (v6::PARAMETER_PROBLEM, _) => Self::Error(ErrorKind::ParameterProblem),
            _ => Self::Other,
        }
    }
}

/// What an error that this node sends reports.
#[derive(Clone, Copy)]
pub enum Problem {
    Unreachable,
    /// There is no route to the network.
    NoNetwork,
    /// Nothing listens at the port.
    Refused,
    /// The packet is longer than this MTU.
    TooBig(usize),
    /// The packet's hop limit ran out.
    Expired,
}

impl Problem {
    fn to_v4(self) -> Icmpv4Type {
        match self {
            Self::Unreachable => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host),
            Self::NoNetwork => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Network),
            Self::Refused => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Port),
            Self::TooBig(mtu) => {
                Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded {
                    next_hop_mtu: mtu as u16,
                })
            }
            Self::Expired => Icmpv4Type::TimeExceeded(icmpv4::TimeExceededCode::TtlExceededInTransit),
        }
    }

    fn to_v6(self) -> Icmpv6Type {
        match self {
            Self::Unreachable => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Address),
            Self::NoNetwork => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::NoRoute),
            Self::Refused => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Port),
            Self::TooBig(mtu) => Icmpv6Type::PacketTooBig { mtu: mtu as u32 },
            Self::Expired => Icmpv6Type::TimeExceeded(icmpv6::TimeExceededCode::HopLimitExceeded),
        }
    }
}

/// Builds the error for `packet`, unless it is one that must never cause an error.
///
/// The error comes from the packet's destination: the mesh has no router address of its own, and Linux
/// drops a packet that arrives from one of the host's.
pub fn error(problem: Problem, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    error_from(header.destination, problem, header, packet)
}

/// Builds the same error as [`error`], from the address `source`.
pub fn error_from(source: IpAddr, problem: Problem, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    if must_not_cause_error(header, packet) {
        return None;
    }
    let builder = build::ip(source, header.source)?;
    let mut error = Vec::new();
    if header.is_ipv4() {
        let quote = &packet[..packet.len().min(v4::MAX_QUOTE)];
        builder.icmpv4(problem.to_v4()).write(&mut error, quote).ok()?;
    } else {
        let quote = &packet[..packet.len().min(v6::MAX_QUOTE)];
        builder.icmpv6(problem.to_v6()).write(&mut error, quote).ok()?;
    }
    Some(error)
}

/// Applies RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4.
fn must_not_cause_error(header: &IpHeader, packet: &[u8]) -> bool {
    header.source.is_unspecified()
        || header.source.is_multicast()
        || is_error_or_later_fragment(header, packet)
}

fn is_error_or_later_fragment(header: &IpHeader, packet: &[u8]) -> bool {
    let start = match flow::parse(header, packet) {
        Some(Parsed::LaterFragment(_)) => return true,
        Some(Parsed::Start(start)) if start.flow.is_icmp() => start,
        // A packet whose flow is unknown, such as one with a source route, is still owed its errors.
        _ => return false,
    };
    match start.segment[TYPE_AT] {
        message_type if !header.is_ipv4() => {
            message_type < v6::FIRST_INFORMATIONAL || message_type == v6::REDIRECT
        }
        v4::DESTINATION_UNREACHABLE
        | v4::SOURCE_QUENCH
        | v4::REDIRECT
        | v4::TIME_EXCEEDED
        | v4::PARAMETER_PROBLEM => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::fragment;
    use crate::testing::udp_packet;

    fn answer_to(packet: &[u8]) -> Option<Vec<u8>> {
        error(Problem::Refused, &IpHeader::parse(packet).unwrap(), packet)
    }

    #[test]
    fn an_error_draws_no_error_even_in_fragments_and_neither_does_a_later_fragment() {
        for address in ["10.44.0.1", "fd44::1"] {
            let address = address.parse().unwrap();
            let answered_fragments = |packet: &[u8]| {
                let header = IpHeader::parse(packet).unwrap();
                let fragments = fragment::split(&header, packet, 400, 7);
                Vec::from_iter(fragments.map(|fragment| answer_to(&fragment).is_some()))
            };
            let packet = udp_packet(address, address, &[0; 500]);
            assert_eq!(answered_fragments(&packet), [true, false]);
            let error = answer_to(&packet).unwrap();
            assert_eq!(answer_to(&error), None);
            assert_eq!(answered_fragments(&error), [false, false]);
        }
    }
}
