//! Builds whole packets with finished checksums.
//!
//! Each function returns `None` if the two addresses are of different families, or the packet would be too
//! long.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IcmpEchoHeader, Icmpv4Type, Icmpv6Type, IpHeaders, PacketBuilder, PacketBuilderStep, TcpHeaderSlice,
};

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

/// Builds a UDP datagram.
pub fn udp(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Option<Vec<u8>> {
    let builder = ip(source.ip(), destination.ip())?.udp(source.port(), destination.port());
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).ok()?;
    Some(packet)
}

/// Builds an ICMP echo reply.
pub fn echo_reply(source: IpAddr, destination: IpAddr, echo: IcmpEchoHeader, data: &[u8]) -> Option<Vec<u8>> {
    let builder = ip(source, destination)?;
    let mut packet = Vec::new();
    if source.is_ipv4() {
        builder.icmpv4(Icmpv4Type::EchoReply(echo)).write(&mut packet, data).ok()?;
    } else {
        builder.icmpv6(Icmpv6Type::EchoReply(echo)).write(&mut packet, data).ok()?;
    }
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
