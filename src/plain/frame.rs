//! Ethernet frames behind a virtio header, as a packet socket reads and writes them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{EtherType, Ethernet2Header, Ethernet2HeaderSlice, Ipv4Header, PacketBuilder};

use crate::olsr::PORT;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload, Transport, checksum, field, ipv4, udp};

/// An Ethernet address.
pub type Mac = [u8; 6];

/// The multicast group of all MANET routers (RFC 5498), which olsrd uses for IPv6.
pub const GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);
const GROUP_MAC: Mac = [0x33, 0x33, 0, 0, 0, 0x6d];
const BROADCAST_MAC: Mac = [0xff; 6];
/// The traffic class of network control, with which olsrd marks its packets.
const TRAFFIC_CLASS: u8 = 0xc0;
/// An OLSR packet goes no further than the link.
const OLSR_HOP_LIMIT: u8 = 1;

/// A received frame that holds an IP packet.
pub struct Frame<'a> {
    /// The Ethernet source address.
    pub from: Mac,
    /// What the virtio header says is left to do, with positions counted from the IP header.
    pub offload: Offload,
    pub header: IpHeader,
    /// The IP packet, with its header.
    pub packet: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Reads a frame. An IPv4 header whose checksum is wrong is refused (RFC 1812 section 5.2.2).
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let (virtio_header, ethernet) = bytes.split_first_chunk().ok_or(DropReason::Malformed)?;
        let from = Ethernet2HeaderSlice::from_slice(ethernet).map_err(|_| DropReason::Malformed)?.source();
        let padded = &ethernet[Ethernet2Header::LEN..];
        let (header, size) = IpHeader::parse_start(padded)?;
        if size < header.size {
            return Err(DropReason::Malformed);
        }
        // Ethernet pads a short packet, so the IP header says where it ends.
        let packet = padded.get(..size).ok_or(DropReason::Malformed)?;
        if header.source.is_ipv4() && !checksum::verifies(0, &packet[..header.size]) {
            return Err(DropReason::Malformed);
        }
        let offload = Offload::from_header(virtio_header)?.without(Ethernet2Header::LEN)?;
        Ok(Self { from, offload, header, packet })
    }

    /// Returns the payload, if the packet is an intact UDP datagram.
    pub fn datagram(&self) -> Result<&'a [u8], DropReason> {
        let segment = &self.packet[self.header.size..];
        let (udp_header, payload) =
            segment.split_first_chunk::<{ udp::HEADER_SIZE }>().ok_or(DropReason::Malformed)?;
        // An offloaded checksum is unfinished, and one of zero was never computed.
        let has_checksum = self.offload == Offload::None
            && field::read_u16(udp_header, udp::CHECKSUM_AT) != udp::NO_CHECKSUM;
        let is_damaged = has_checksum
            && !checksum::verifies(checksum::pseudo_header(&self.header, segment.len()), segment);
        if is_damaged || self.header.transport() != Some(Transport::Udp) {
            return Err(DropReason::Malformed);
        }
        Ok(payload)
    }
}

/// Replaces `out` with the frame that carries `packet`. Returns the copy of the packet within it.
pub fn wrap<'a>(
    out: &'a mut Vec<u8>,
    [source, destination]: [Mac; 2],
    offload: Offload,
    packet: &[u8],
) -> &'a mut [u8] {
    let ether_type = if ipv4::is_ipv4(packet) { EtherType::IPV4 } else { EtherType::IPV6 };
    out.clear();
    out.extend(offload.emit_behind(Ethernet2Header::LEN, packet));
    out.extend(Ethernet2Header { source, destination, ether_type }.to_bytes());
    out.extend_from_slice(packet);
    &mut out[Offload::HEADER_SIZE + Ethernet2Header::LEN..]
}

/// Replaces `out` with the frame that broadcasts an OLSR packet from `mac` and `source`.
pub fn wrap_olsr(out: &mut Vec<u8>, mac: Mac, source: IpAddr, olsr: &[u8]) {
    let (builder, to) = match source {
        IpAddr::V4(source) => (
            PacketBuilder::ipv4(source.octets(), Ipv4Addr::BROADCAST.octets(), OLSR_HOP_LIMIT),
            BROADCAST_MAC,
        ),
        IpAddr::V6(source) => {
            (PacketBuilder::ipv6(source.octets(), GROUP.octets(), OLSR_HOP_LIMIT), GROUP_MAC)
        }
    };
    let mut packet = Vec::new();
    builder.udp(PORT, PORT).write(&mut packet, olsr).expect("an OLSR packet fits a datagram");
    if source.is_ipv4() {
        packet[ipv4::TYPE_OF_SERVICE_AT] = TRAFFIC_CLASS;
        ipv4::refresh_checksum(&mut packet[..Ipv4Header::MIN_LEN]);
    } else {
        // IPv6's traffic class starts in the low half of the first byte. The rest of ours is zero.
        packet[0] |= TRAFFIC_CLASS >> 4;
    }
    wrap(out, [mac, to], Offload::None, &packet);
}
