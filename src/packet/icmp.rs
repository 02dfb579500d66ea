//! ICMP (RFC 792) and ICMPv6 (RFC 4443): the fields of a message, and what it means.

use std::net::IpAddr;

use etherparse::IpNumber;

use super::IpHeader;

pub const TYPE_AT: usize = 0;
const CODE_AT: usize = 1;
pub const CHECKSUM_AT: usize = 2;
pub const ECHO_IDENTIFIER_AT: usize = 4;
pub const ECHO_SEQUENCE_AT: usize = 6;
/// The MTU in an error about a packet's size. ICMPv6 has two more bytes before it, for MTUs that no link has.
pub const MTU_AT: usize = 6;
pub const HEADER_SIZE: usize = 8;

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
