//! Which flow a packet belongs to, and the packets that the stack writes by hand.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IcmpEchoHeader, Icmpv4Type, Icmpv6Type, IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep,
    TcpHeaderSlice,
};

use super::Protocol;
use super::fragments::Fragment;
use crate::packet::{IpHeader, checksum};

const HOP_LIMIT: u8 = 64;
/// UDP's header, ICMP's, and as much of any other as an ICMP error must quote.
pub const SHORT_HEADER_SIZE: usize = 8;

/// Named from the side on which its packets arrive: `local` is their destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub protocol: Protocol,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl FlowKey {
    pub fn reversed(self) -> Self {
        Self { local: self.remote, remote: self.local, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Data,
    EchoRequest,
    /// An ICMP error about a packet that the flow sent.
    Error {
        is_refusal: bool,
        is_fatal: bool,
    },
}

pub struct Packet<'a> {
    pub header: IpHeader,
    pub flow: FlowKey,
    pub content: Content,
    /// From the transport's header on.
    pub segment: &'a [u8],
    /// Where in the packet the ports of `flow.local` and `flow.remote` are, or the echo's identifier.
    pub local_port_at: usize,
    pub remote_port_at: usize,
}

impl<'a> Packet<'a> {
    /// TCP, UDP, echoes and errors about those; of a fragmented packet, the first fragment.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let packet = Self::parse_start(bytes)?;
        if !matches!(packet.content, Content::Error { .. }) {
            return Some(packet);
        }
        let quote_at = bytes.len() - packet.segment.len() + SHORT_HEADER_SIZE;
        let quoted = Self::parse_start(&bytes[quote_at..])
            .filter(|quoted| !matches!(quoted.content, Content::Error { .. }))?;
        let (local_port_at, remote_port_at) =
            (quote_at + quoted.remote_port_at, quote_at + quoted.local_port_at);
        let is_ours = quoted.header.source == packet.header.destination;
        is_ours.then_some(Self { flow: quoted.flow.reversed(), local_port_at, remote_port_at, ..packet })
    }

    fn parse_start(bytes: &'a [u8]) -> Option<Self> {
        let (header, _) = IpHeader::parse_start(bytes).ok()?;
        let (number, segment) = match Fragment::parse(&header, bytes) {
            Some(fragment) if fragment.offset > 0 => return None,
            Some(fragment) => (fragment.protocol, fragment.payload),
            None => (header.protocol, &bytes[header.size..]),
        };
        let (&[kind, code, ..], start) =
            (segment.first_chunk::<SHORT_HEADER_SIZE>()?, bytes.len() - segment.len());
        let (word, id) = (|at| checksum::read(segment, at), checksum::read(segment, 4));
        let error = |is_refusal, is_fatal| (Protocol::Echo, Content::Error { is_refusal, is_fatal }, 0, 0);
        let (protocol, content, source, destination) = match (number, header.source.is_ipv4(), kind) {
            (IpNumber::TCP, ..) => (Protocol::Tcp, Content::Data, word(0), word(2)),
            (IpNumber::UDP, ..) => (Protocol::Udp, Content::Data, word(0), word(2)),
            (IpNumber::ICMP, true, 8) | (IpNumber::IPV6_ICMP, false, 128) => {
                (Protocol::Echo, Content::EchoRequest, id, 0)
            }
            (IpNumber::ICMP, true, 0) | (IpNumber::IPV6_ICMP, false, 129) => {
                (Protocol::Echo, Content::Data, 0, id)
            }
            (IpNumber::ICMP, true, 3) => error(code == 3, code != 4),
            (IpNumber::IPV6_ICMP, false, 1) => error(code == 4, true),
            (IpNumber::ICMP, true, 11 | 12) | (IpNumber::IPV6_ICMP, false, 2..=4) => error(false, false),
            _ => return None,
        };
        let (remote_port_at, local_port_at) =
            if protocol == Protocol::Echo { (start + 4, start + 4) } else { (start, start + 2) };
        let flow = FlowKey {
            protocol,
            local: (header.destination, destination).into(),
            remote: (header.source, source).into(),
        };
        Some(Self { header, flow, content, segment, local_port_at, remote_port_at })
    }

    pub fn tcp(&self) -> Option<TcpHeaderSlice<'a>> {
        TcpHeaderSlice::from_slice(self.segment)
            .ok()
            .filter(|_| (self.flow.protocol, self.content) == (Protocol::Tcp, Content::Data))
    }

    /// For a whole packet whose checksum is finished.
    pub fn has_right_checksum(&self) -> bool {
        let pseudo_header = match self.header.protocol {
            IpNumber::UDP if checksum::read(self.segment, 6) == 0 => return self.header.source.is_ipv4(),
            IpNumber::ICMP => 0,
            _ => checksum::pseudo_header(&self.header, self.segment.len()),
        };
        checksum::verifies(pseudo_header, self.segment)
    }

    /// The RST for a segment that no connection takes (RFC 9293 section 3.10.7.1).
    pub fn reset(&self) -> Option<Vec<u8>> {
        let (tcp, FlowKey { local, remote, .. }) = (self.tcp().filter(|tcp| !tcp.rst())?, self.flow);
        let sequence = if tcp.ack() { tcp.acknowledgment_number() } else { 0 };
        let length = self.segment.len() - tcp.slice().len() + usize::from(tcp.syn()) + usize::from(tcp.fin());
        let builder = ip(local.ip(), remote.ip())?.tcp(local.port(), remote.port(), sequence, 0).rst();
        let builder =
            if tcp.ack() { builder } else { builder.ack(tcp.sequence_number().wrapping_add(length as u32)) };
        let mut reset = Vec::new();
        builder.write(&mut reset, &[]).ok().map(|()| reset)
    }
}

fn ip(source: IpAddr, destination: IpAddr) -> Option<PacketBuilderStep<IpHeaders>> {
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

/// A datagram from `flow.local` to `flow.remote`, unless it is too long for one.
pub fn udp(flow: FlowKey, payload: &[u8]) -> Option<Vec<u8>> {
    let mut packet = Vec::new();
    ip(flow.local.ip(), flow.remote.ip())?
        .udp(flow.local.port(), flow.remote.port())
        .write(&mut packet, payload)
        .ok()?;
    Some(packet)
}

/// A reply with the sequence number and data of `echo`, which is an ICMP message.
pub fn echo_reply(flow: FlowKey, echo: &[u8]) -> Option<Vec<u8>> {
    let (header, payload) = echo.split_first_chunk::<SHORT_HEADER_SIZE>()?;
    let header = IcmpEchoHeader { id: flow.remote.port(), seq: checksum::read(header, 6) };
    let (builder, mut packet) = (ip(flow.local.ip(), flow.remote.ip())?, Vec::new());
    if flow.local.is_ipv4() {
        builder.icmpv4(Icmpv4Type::EchoReply(header)).write(&mut packet, payload).ok()?;
    } else {
        builder.icmpv6(Icmpv6Type::EchoReply(header)).write(&mut packet, payload).ok()?;
    }
    Some(packet)
}

/// Changes the port at `port_at` in a packet that `Packet::parse` took, and mends its checksum.
/// The checksum inside an ICMP error's quote is left, as nothing reads it.
pub fn rewrite_port(bytes: &mut [u8], port_at: usize, port: u16, is_summed: bool) {
    let Some(packet) = Packet::parse(bytes) else { return };
    let (start, is_udp) = (
        bytes.len() - packet.segment.len(),
        (packet.flow.protocol, packet.content) == (Protocol::Udp, Content::Data),
    );
    let checksum_at = start
        + if packet.tcp().is_some() {
            16
        } else if is_udp {
            6
        } else {
            2
        };
    let (old_port, old_checksum) = (checksum::read(bytes, port_at), checksum::read(bytes, checksum_at));
    checksum::write(bytes, port_at, port);
    if is_summed && !(is_udp && old_checksum == 0) {
        let mended = !checksum::replace_word(!old_checksum, old_port, port);
        checksum::write(bytes, checksum_at, if mended == 0 { 0xffff } else { mended });
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::icmp::{self, Problem};

    fn flow(is_v6: bool, local_port: u16) -> FlowKey {
        let [local, remote]: [IpAddr; 2] =
            if is_v6 { ["fd44::1", "2001:db8::1"] } else { ["10.44.0.1", "192.0.2.1"] }
                .map(|text| text.parse().unwrap());
        FlowKey { protocol: Protocol::Udp, local: (local, local_port).into(), remote: (remote, 53).into() }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_rewritten_packet_is_the_one_that_the_new_port_would_have_sent(is_v6: bool, old: u16, new: u16, payload: Vec<u8>) {
            let mut sent = udp(flow(is_v6, old), &payload).unwrap();
            let mut error = icmp::error(Problem::Refused, &IpHeader::parse(&sent).unwrap(), &sent).unwrap();
            let at = Packet::parse(&sent).unwrap().remote_port_at;
            rewrite_port(&mut sent, at, new, true);
            prop_assert_eq!(sent, udp(flow(is_v6, new), &payload).unwrap());

            let at = Packet::parse(&error).unwrap().local_port_at;
            rewrite_port(&mut error, at, new, true);
            let error = Packet::parse(&error).unwrap();
            prop_assert_eq!((error.flow, error.content), (flow(is_v6, new), Content::Error { is_refusal: true, is_fatal: true }));
            prop_assert!(error.has_right_checksum());
        }

        #[test]
        fn damage_is_noticed_and_never_panics(is_v6: bool, changes in proptest::collection::vec((0..200usize, prop_oneof![0..64u8, any::<u8>()]), 1..4)) {
            let sent = udp(flow(is_v6, 9), &[1; 30]).unwrap();
            for original in [icmp::error(Problem::Unreachable, &IpHeader::parse(&sent).unwrap(), &sent).unwrap(), sent] {
                let mut bytes = original.clone();
                changes.iter().for_each(|&(at, value)| bytes[at % original.len()] = value);
                let Some(packet) = Packet::parse(&bytes) else { continue };
                let is_payload_hit = changes.len() == 1 && bytes[bytes.len() - 30..] != original[original.len() - 30..];
                prop_assert!(!(packet.has_right_checksum() && is_payload_hit));
                let (at, _) = (packet.local_port_at, packet.reset());
                rewrite_port(&mut bytes, at, 7, true);
            }
        }
    }
}
