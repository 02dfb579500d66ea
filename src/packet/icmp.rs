//! ICMP errors for packets that cannot be forwarded (RFC 1812 section 4.3.2, RFC 4443).

use std::net::IpAddr;
use std::time::Duration;

use etherparse::icmpv4::{self, DestUnreachableHeader};
use etherparse::icmpv6::{self, DestUnreachableCode};
use etherparse::{Icmpv4Type, Icmpv6Type, IpNumber, LaxSlicedPacket, PacketBuilder, TransportSlice};

use super::checksum;
use super::ip::IpHeader;

/// Errors from one thread: a burst, then one per spacing.
pub const BURST: u32 = 50;
pub const SPACING: Duration = Duration::from_millis(10);
const HOP_LIMIT: u8 = 64;
/// How much of the offender fits within each family's guaranteed size.
const QUOTE_V4: usize = 576 - 28;
const QUOTE_V6: usize = 1280 - 48;

#[derive(Clone, Copy)]
pub enum Problem {
    Unreachable,
    /// Nothing listens at the port.
    Refused,
    /// With the MTU.
    TooBig(usize),
    /// Its hop limit ran out.
    Expired,
}

/// The error for `packet`, unless it is one that must never cause an error.
///
/// It comes from the packet's destination: the mesh has no router address of its own, and Linux
/// drops a packet that arrives from one of the host's.
pub fn error(problem: Problem, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    if header.source.is_unspecified()
        || header.source.is_multicast()
        || is_error_or_later_fragment(header, packet)
    {
        return None;
    }
    let mut error = Vec::new();
    match (header.destination, header.source) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let kind = match problem {
                Problem::Unreachable => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host),
                Problem::Refused => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Port),
                Problem::TooBig(mtu) => {
                    Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded {
                        next_hop_mtu: mtu as u16,
                    })
                }
                Problem::Expired => Icmpv4Type::TimeExceeded(icmpv4::TimeExceededCode::TtlExceededInTransit),
            };
            let builder = PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT).icmpv4(kind);
            builder.write(&mut error, &packet[..packet.len().min(QUOTE_V4)]).ok()?;
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let kind = match problem {
                Problem::Unreachable => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Address),
                Problem::Refused => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Port),
                Problem::TooBig(mtu) => Icmpv6Type::PacketTooBig { mtu: mtu as u32 },
                Problem::Expired => Icmpv6Type::TimeExceeded(icmpv6::TimeExceededCode::HopLimitExceeded),
            };
            let builder = PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT).icmpv6(kind);
            builder.write(&mut error, &packet[..packet.len().min(QUOTE_V6)]).ok()?;
        }
        _ => return None,
    }
    Some(error)
}

fn is_error_or_later_fragment(header: &IpHeader, packet: &[u8]) -> bool {
    let next = |offset: usize| packet.get(header.size + offset).copied().unwrap_or_default();
    match header.protocol {
        _ if header.is_fragment && checksum::read(packet, 6) & 0x1fff != 0 => true,
        IpNumber::ICMP => matches!(next(0), 3 | 4 | 5 | 11 | 12),
        IpNumber::IPV6_FRAGMENTATION_HEADER => next(2) != 0 || next(3) & 0xf8 != 0,
        _ => matches!(
            LaxSlicedPacket::from_ip(packet).map(|sliced| sliced.transport),
            Ok(Some(TransportSlice::Icmpv6(icmp))) if icmp.type_u8() < 128
        ),
    }
}
