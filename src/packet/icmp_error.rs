//! The ICMP errors that this node sends, for packets that go nowhere.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::icmpv4::{self, DestUnreachableHeader};
use etherparse::icmpv6::{self, DestUnreachableCode};
use etherparse::{Icmpv4Type, Icmpv6Type};

use super::flow::{self, Parsed};
use super::icmp::{TYPE_AT, v4, v6};
use super::{IpHeader, build};

/// The token bucket for one thread's errors holds this many (RFC 1812 section 4.3.2.8).
pub const BURST: u32 = 50;
/// The token bucket for one thread's errors gains a token at this interval.
pub const SPACING: Duration = Duration::from_millis(10);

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
pub fn about(problem: Problem, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    about_from(header.destination, problem, header, packet)
}

/// Builds the same error as [`about`], from the address `source`.
pub fn about_from(source: IpAddr, problem: Problem, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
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
        about(Problem::Refused, &IpHeader::parse(packet).unwrap(), packet)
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
