//! The stack's view of a packet: which of its flows the packet belongs to, and where its ports are.

use std::net::SocketAddr;

use etherparse::{IcmpEchoHeader, IpNumber, TcpHeaderSlice};

use super::Protocol;
use crate::packet::build::Echo;
use crate::packet::flow::{self, Flow, FlowPacket, Kind, Parsed};
use crate::packet::icmp::{self, Message};
use crate::packet::{IpHeader, Offload, build, checksum, field, ipv4, ipv6, tcp, udp};

/// Identifies a flow as its arriving packets do: `local` is their destination, and `remote` their source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub protocol: Protocol,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl FlowKey {
    fn of_arriving(protocol: Protocol, flow: Flow) -> Self {
        Self { protocol, local: flow.destination.into(), remote: flow.source.into() }
    }

    /// For UDP, the key of a flow from this node that takes answers from any port. Other keys stay as they
    /// are.
    pub fn with_any_remote_port(self) -> Self {
        if self.protocol == Protocol::Udp {
            Self { remote: (self.remote.ip(), 0).into(), ..self }
        } else {
            self
        }
    }

    /// For UDP, the key of a member's flow to any port of an address. Other keys stay as they are.
    pub fn with_any_local_port(self) -> Self {
        if self.protocol == Protocol::Udp {
            Self { local: (self.local.ip(), 0).into(), ..self }
        } else {
            self
        }
    }

    /// A key that is the same for all packets of the socket that sent this one. Only a UDP socket sends to
    /// more than one place.
    pub fn of_sending_socket(self) -> Self {
        if self.protocol == Protocol::Udp { Self { local: self.remote, ..self } } else { self }
    }
}

/// What a packet means to its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A TCP segment, a UDP datagram or an echo reply.
    Data,
    EchoRequest,
    /// An ICMP error about a packet that the flow sent.
    Error(icmp::ErrorKind),
}

/// A packet of a kind that the stack handles.
pub struct Packet<'a> {
    pub header: IpHeader,
    /// For an ICMP error, this is the flow that sent the quoted packet.
    pub flow: FlowKey,
    pub content: Content,
    /// The bytes from the transport's header on. There are at least 8.
    pub segment: &'a [u8],
    /// Where in the packet the port of `flow.local` is. For an echo, this is where its identifier is.
    pub local_port_at: usize,
    /// Where in the packet the port of `flow.remote` is. For an echo, this is where its identifier is.
    pub remote_port_at: usize,
}

/// The protocol of a packet that can be part of one of the stack's flows, and where its ports are.
struct PortLayout {
    protocol: Protocol,
    source_port_at: usize,
    destination_port_at: usize,
}

impl PortLayout {
    /// `packet` was parsed from `bytes`, or from a quote that ends them. The offsets are within `bytes`.
    fn of(packet: &FlowPacket, bytes: &[u8]) -> Option<Self> {
        if packet.has_extensions {
            return None;
        }
        let (protocol, source_at, destination_at) = match packet.kind {
            Kind::Tcp => (Protocol::Tcp, tcp::SOURCE_PORT_AT, tcp::DESTINATION_PORT_AT),
            Kind::Udp => (Protocol::Udp, udp::SOURCE_PORT_AT, udp::DESTINATION_PORT_AT),
            Kind::Icmp(Message::EchoRequest | Message::EchoReply) => {
                (Protocol::Echo, icmp::ECHO_IDENTIFIER_AT, icmp::ECHO_IDENTIFIER_AT)
            }
            Kind::Icmp(Message::Error(_) | Message::Other) | Kind::Other => return None,
        };
        let start = bytes.len() - packet.segment.len();
        Some(Self {
            protocol,
            source_port_at: start + source_at,
            destination_port_at: start + destination_at,
        })
    }
}

impl<'a> Packet<'a> {
    /// Parses TCP, UDP, an echo, or an ICMP error about one of those. The packet may be truncated.
    ///
    /// Returns `None` for anything else, for a fragment but the first, and for a packet with IPv6 extension
    /// headers other than a fragment header.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, _) = IpHeader::parse_start(bytes).ok()?;
        let Parsed::Start(packet) = flow::parse(&header, bytes)? else { return None };
        let content = match packet.kind {
            Kind::Icmp(Message::Error(kind)) => return Self::of_error(header, &packet, kind, bytes),
            Kind::Icmp(Message::EchoRequest) => Content::EchoRequest,
            _ => Content::Data,
        };
        let ports = PortLayout::of(&packet, bytes)?;
        Some(Self {
            header,
            flow: FlowKey::of_arriving(ports.protocol, packet.flow),
            content,
            segment: packet.segment,
            local_port_at: ports.destination_port_at,
            remote_port_at: ports.source_port_at,
        })
    }

    fn of_error(
        header: IpHeader,
        error: &FlowPacket<'a>,
        kind: icmp::ErrorKind,
        bytes: &[u8],
    ) -> Option<Self> {
        if error.has_extensions {
            return None;
        }
        // The quoted packet went the other way, so its source is the local end.
        let sent = error.quoted()?;
        let ports = PortLayout::of(&sent, bytes)?;
        Some(Self {
            header,
            flow: FlowKey::of_arriving(ports.protocol, sent.flow.reversed()),
            content: Content::Error(kind),
            segment: error.segment,
            local_port_at: ports.source_port_at,
            remote_port_at: ports.destination_port_at,
        })
    }

    /// The TCP header, if this is a TCP segment and all of its header is there.
    pub fn tcp(&self) -> Option<TcpHeaderSlice<'a>> {
        if self.is_data_of(Protocol::Tcp) { TcpHeaderSlice::from_slice(self.segment).ok() } else { None }
    }

    /// The payload of a packet that is known to be a UDP datagram.
    pub fn udp_payload(&self) -> &'a [u8] {
        &self.segment[udp::HEADER_SIZE..]
    }

    /// The sequence number that an ICMP error about a TCP segment quotes. The error was parsed from `bytes`.
    pub fn quoted_sequence(&self, bytes: &[u8]) -> u32 {
        tcp::sequence(&bytes[self.local_port_at - tcp::SOURCE_PORT_AT..])
    }

    /// The MTU that an ICMP error about a packet's size names.
    pub fn reported_mtu(&self) -> usize {
        field::read_u16(self.segment, icmp::MTU_AT).into()
    }

    /// Verifies the checksum of a whole packet whose checksum is finished.
    pub fn has_right_checksum(&self) -> bool {
        let pseudo_header = match self.header.protocol {
            IpNumber::UDP if field::read_u16(self.segment, udp::CHECKSUM_AT) == udp::NO_CHECKSUM => {
                return self.header.is_ipv4();
            }
            // ICMP has no pseudo-header, though ICMPv6 does.
            IpNumber::ICMP => 0,
            _ => checksum::pseudo_header(&self.header, self.segment.len()),
        };
        checksum::verifies(pseudo_header, self.segment)
    }

    /// Builds the RST for a TCP segment that no connection takes.
    pub fn reset(&self) -> Option<Vec<u8>> {
        if !self.is_data_of(Protocol::Tcp) {
            return None;
        }
        build::tcp_reset(self.flow.local, self.flow.remote, self.segment)
    }

    fn is_data_of(&self, protocol: Protocol) -> bool {
        self.flow.protocol == protocol && self.content == Content::Data
    }
}

/// Builds an echo reply for the flow `key`, with the sequence number and data of the ICMP message `echo`.
pub fn echo_reply(key: FlowKey, echo: &[u8]) -> Option<Vec<u8>> {
    let (header, data) = split_echo(key, echo)?;
    build::echo(key.local.ip(), key.remote.ip(), Echo::Reply(header), data)
}

/// Builds the echo request of the flow `key` that had the sequence number and data of `echo`.
pub fn echo_request(key: FlowKey, echo: &[u8]) -> Option<Vec<u8>> {
    let (header, data) = split_echo(key, echo)?;
    build::echo(key.remote.ip(), key.local.ip(), Echo::Request(header), data)
}

fn split_echo(key: FlowKey, echo: &[u8]) -> Option<(IcmpEchoHeader, &[u8])> {
    let (header, data) = echo.split_first_chunk::<{ icmp::HEADER_SIZE }>()?;
    Some((
        IcmpEchoHeader { id: key.remote.port(), seq: field::read_u16(header, icmp::ECHO_SEQUENCE_AT) },
        data,
    ))
}

/// The TTL or hop limit of a packet whose header has been checked.
pub fn hop_limit(bytes: &[u8]) -> u8 {
    bytes[if ipv4::is_ipv4(bytes) { ipv4::TTL_AT } else { ipv6::HOP_LIMIT_AT }]
}

/// Changes the port at `port_at` in a packet that `Packet::parse` accepts, and updates its checksum (RFC
/// 1624).
///
/// An unfinished checksum does not cover the ports yet.
/// The checksum inside an ICMP error's quote is left too, because nothing reads it.
pub fn rewrite_port(offload: Offload, bytes: &mut [u8], port_at: usize, port: u16) {
    let Some(packet) = Packet::parse(bytes) else { return };
    let is_udp = packet.is_data_of(Protocol::Udp);
    let checksum_offset = match packet.tcp() {
        Some(_) => tcp::CHECKSUM_AT,
        None if is_udp => udp::CHECKSUM_AT,
        // The segment has no whole header, so its receiver will drop it.
        None if packet.is_data_of(Protocol::Tcp) => return,
        None => icmp::CHECKSUM_AT,
    };
    let checksum_at = bytes.len() - packet.segment.len() + checksum_offset;
    let old_port = field::read_u16(bytes, port_at);
    let old_checksum = field::read_u16(bytes, checksum_at);
    field::write_u16(bytes, port_at, port);
    if offload != Offload::None || (is_udp && old_checksum == udp::NO_CHECKSUM) {
        return;
    }
    // Zero would mean "no checksum" in UDP, and all ones is the same number.
    let new_checksum = match !checksum::replace_word(!old_checksum, old_port, port) {
        udp::NO_CHECKSUM => u16::MAX,
        other => other,
    };
    field::write_u16(bytes, checksum_at, new_checksum);
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;

    use super::*;
    use crate::packet::icmp_error::{self, Problem};

    const PAYLOAD_SIZE: usize = 30;

    fn flow(is_v6: bool, local_port: u16) -> FlowKey {
        let addresses = if is_v6 { ["fd44::1", "2001:db8::1"] } else { ["10.44.0.1", "192.0.2.1"] };
        let [local, remote]: [IpAddr; 2] = addresses.map(|text| text.parse().unwrap());
        FlowKey { protocol: Protocol::Udp, local: (local, local_port).into(), remote: (remote, 53).into() }
    }

    fn datagram(key: FlowKey, payload: &[u8]) -> Vec<u8> {
        build::udp(key.local, key.remote, payload).unwrap()
    }

    fn error_about(problem: Problem, sent: &[u8]) -> Vec<u8> {
        icmp_error::about(problem, &IpHeader::parse(sent).unwrap(), sent).unwrap()
    }

    fn payload_of(bytes: &[u8]) -> &[u8] {
        &bytes[bytes.len() - PAYLOAD_SIZE..]
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_rewritten_packet_is_the_one_that_the_new_port_would_have_sent(
            is_v6: bool,
            old: u16,
            new: u16,
            payload: Vec<u8>,
        ) {
            let mut sent = datagram(flow(is_v6, old), &payload);
            let mut error = error_about(Problem::Refused, &sent);

            let port_at = Packet::parse(&sent).unwrap().remote_port_at;
            rewrite_port(Offload::None, &mut sent, port_at, new);
            prop_assert_eq!(sent, datagram(flow(is_v6, new), &payload));

            let port_at = Packet::parse(&error).unwrap().local_port_at;
            rewrite_port(Offload::None, &mut error, port_at, new);
            let error = Packet::parse(&error).unwrap();
            prop_assert_eq!(error.flow, flow(is_v6, new));
            prop_assert_eq!(error.content, Content::Error(icmp::ErrorKind::PortUnreachable));
            prop_assert!(icmp::ErrorKind::PortUnreachable.is_fatal());
            prop_assert!(error.has_right_checksum());
        }

        #[test]
        fn damage_is_noticed_and_never_panics(
            is_v6: bool,
            changes in proptest::collection::vec((0..200usize, prop_oneof![0..64u8, any::<u8>()]), 1..4),
        ) {
            let sent = datagram(flow(is_v6, 9), &[1; PAYLOAD_SIZE]);
            for original in [error_about(Problem::Unreachable, &sent), sent] {
                let mut bytes = original.clone();
                for &(at, value) in &changes {
                    bytes[at % original.len()] = value;
                }
                let Some(packet) = Packet::parse(&bytes) else { continue };
                let has_right_checksum = packet.has_right_checksum();
                if changes.len() == 1 && payload_of(&bytes) != payload_of(&original) {
                    prop_assert!(!has_right_checksum);
                }
                packet.reset();
                let port_at = packet.local_port_at;
                rewrite_port(Offload::None, &mut bytes, port_at, 7);
            }
        }
    }
}
