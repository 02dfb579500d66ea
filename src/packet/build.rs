//! Builds whole packets with finished checksums, and the IP header for the segments of `tcp`.
//!
//! A function returns `None` if the two addresses are of different families, or the packet would be too long.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IcmpEchoHeader, Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder,
    PacketBuilderStep, TcpHeaderSlice,
};

use super::{Ecn, IpHeader};

const HOP_LIMIT: u8 = 64;

/// Starts a packet with an IP header.
pub(super) fn ip(source: IpAddr, destination: IpAddr) -> Option<PacketBuilderStep<IpHeaders>> {
    match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            Some(PacketBuilder::ipv4(source.octets(), destination.octets(), HOP_LIMIT))
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            Some(PacketBuilder::ipv6(source.octets(), destination.octets(), HOP_LIMIT))
        }
        _ => None,
    }
}

/// Replaces `out` with the IP header of a TCP segment, whose length the caller must set.
/// Unless both addresses are IPv4's, the header is IPv6's.
pub fn start_tcp(source: IpAddr, destination: IpAddr, out: &mut Vec<u8>) -> IpHeader {
    let as_v6 = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    out.clear();
    if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
        let header = Ipv4Header {
            source: source.octets(),
            destination: destination.octets(),
            protocol: IpNumber::TCP,
            time_to_live: HOP_LIMIT,
            dont_fragment: true,
            ..Ipv4Header::default()
        };
        out.extend_from_slice(&header.to_bytes());
    } else {
        let header = Ipv6Header {
            source: as_v6(source),
            destination: as_v6(destination),
            next_header: IpNumber::TCP,
            hop_limit: HOP_LIMIT,
            ..Ipv6Header::default()
        };
        out.extend_from_slice(&header.to_bytes());
    }
    IpHeader {
        source,
        destination,
        size: out.len(),
        protocol: IpNumber::TCP,
        ecn: Ecn::default(),
        is_fragment: false,
        may_fragment: false,
    }
}

/// Builds a UDP datagram.
pub fn udp(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Option<Vec<u8>> {
    let builder = ip(source.ip(), destination.ip())?.udp(source.port(), destination.port());
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).ok()?;
    Some(packet)
}

/// The two kinds of echo message.
#[derive(Clone, Copy)]
pub enum Echo {
    Request(IcmpEchoHeader),
    Reply(IcmpEchoHeader),
}

/// Builds an ICMP echo request or reply.
pub fn echo(source: IpAddr, destination: IpAddr, echo: Echo, data: &[u8]) -> Option<Vec<u8>> {
    let builder = ip(source, destination)?;
    let (v4, v6) = match echo {
        Echo::Request(header) => (Icmpv4Type::EchoRequest(header), Icmpv6Type::EchoRequest(header)),
        Echo::Reply(header) => (Icmpv4Type::EchoReply(header), Icmpv6Type::EchoReply(header)),
    };
    let mut packet = Vec::new();
    if source.is_ipv4() {
        builder.icmpv4(v4).write(&mut packet, data).ok()?;
    } else {
        builder.icmpv6(v6).write(&mut packet, data).ok()?;
    }
    Some(packet)
}

/// Builds a SYN with no options, whose sequence number and window are zero.
pub fn tcp_syn(source: SocketAddr, destination: SocketAddr) -> Option<Vec<u8>> {
    let builder = ip(source.ip(), destination.ip())?.tcp(source.port(), destination.port(), 0, 0).syn();
    let mut packet = Vec::new();
    builder.write(&mut packet, &[]).ok()?;
    Some(packet)
}

/// Builds the RST that answers a TCP `segment` for which there is no connection (RFC 9293 section 3.10.7.1).
/// A RST is never answered.
pub fn tcp_reset(source: SocketAddr, destination: SocketAddr, segment: &[u8]) -> Option<Vec<u8>> {
    let offender = TcpHeaderSlice::from_slice(segment).ok()?;
    if offender.rst() {
        return None;
    }
    let sequence = if offender.ack() { offender.acknowledgment_number() } else { 0 };
    let window = 0;
    let mut builder =
        ip(source.ip(), destination.ip())?.tcp(source.port(), destination.port(), sequence, window).rst();
    if !offender.ack() {
        // SYN and FIN each take one sequence number.
        let data_size = segment.len() - offender.slice().len();
        let length = data_size as u32 + u32::from(offender.syn()) + u32::from(offender.fin());
        builder = builder.ack(offender.sequence_number().wrapping_add(length));
    }
    let mut packet = Vec::new();
    builder.write(&mut packet, &[]).ok()?;
    Some(packet)
}
