//! Ethernet frames behind a virtio header, as a packet socket reads and writes them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{EtherType, Ethernet2Header, Ethernet2HeaderSlice, PacketBuilder};

use crate::olsr::PORT;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload, Transport, checksum};

pub type Mac = [u8; 6];

/// All MANET routers (RFC 5498), which olsrd uses.
pub const GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);
const GROUP_MAC: Mac = [0x33, 0x33, 0, 0, 0, 0x6d];
/// Network control, as olsrd marks it.
const TRAFFIC_CLASS: u8 = 0xc0;
const UDP_HEADER_SIZE: usize = 8;

pub struct Frame<'a> {
    pub from: Mac,
    pub offload: Offload,
    pub header: IpHeader,
    pub packet: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Refuses an IPv4 header whose checksum is wrong (RFC 1812 section 5.2.2).
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let (offload, bytes) = bytes.split_first_chunk().ok_or(DropReason::Malformed)?;
        let from = Ethernet2HeaderSlice::from_slice(bytes).map_err(|_| DropReason::Malformed)?.source();
        let (header, size) = IpHeader::parse_start(&bytes[Ethernet2Header::LEN..])?;
        // A short packet is padded.
        let packet = bytes[Ethernet2Header::LEN..]
            .get(..size)
            .filter(|_| size >= header.size)
            .ok_or(DropReason::Malformed)?;
        if header.source.is_ipv4() && !checksum::verifies(0, &packet[..header.size]) {
            return Err(DropReason::Malformed);
        }
        Ok(Self { from, offload: Offload::parse(offload)?.without(Ethernet2Header::LEN)?, header, packet })
    }

    /// The payload of an intact UDP datagram.
    pub fn datagram(&self) -> Result<&'a [u8], DropReason> {
        let segment = &self.packet[self.header.size..];
        let (udp, payload) = segment.split_first_chunk::<UDP_HEADER_SIZE>().ok_or(DropReason::Malformed)?;
        let is_intact = self.offload != Offload::None
            || checksum::read(udp, Transport::Udp.checksum_offset()) == 0
            || checksum::verifies(checksum::pseudo_header(&self.header, segment.len()), segment);
        (self.header.transport() == Some(Transport::Udp) && is_intact)
            .then_some(payload)
            .ok_or(DropReason::Malformed)
    }
}

/// Replaces `out` with a frame. Returns the packet within it.
pub fn wrap<'a>(
    out: &'a mut Vec<u8>,
    [source, destination]: [Mac; 2],
    offload: Offload,
    packet: &[u8],
) -> &'a mut [u8] {
    let ether_type = if packet[0] >> 4 == 4 { EtherType::IPV4 } else { EtherType::IPV6 };
    out.clear();
    out.extend(offload.emit_behind(Ethernet2Header::LEN, packet));
    out.extend(Ethernet2Header { source, destination, ether_type }.to_bytes());
    out.extend_from_slice(packet);
    &mut out[Offload::HEADER_SIZE + Ethernet2Header::LEN..]
}

/// Replaces `out` with the broadcast of an OLSR packet.
pub fn wrap_olsr(out: &mut Vec<u8>, mac: Mac, source: IpAddr, olsr: &[u8]) {
    let (builder, to) = match source {
        IpAddr::V4(source) => {
            (PacketBuilder::ipv4(source.octets(), Ipv4Addr::BROADCAST.octets(), 1), [0xff; 6])
        }
        IpAddr::V6(source) => (PacketBuilder::ipv6(source.octets(), GROUP.octets(), 1), GROUP_MAC),
    };
    let mut packet = Vec::new();
    builder.udp(PORT, PORT).write(&mut packet, olsr).expect("an OLSR packet fits a datagram");
    if source.is_ipv4() {
        packet[1] = TRAFFIC_CLASS;
        checksum::refresh_ipv4(&mut packet[..20]);
    } else {
        packet[0] |= TRAFFIC_CLASS >> 4;
    }
    wrap(out, [mac, to], Offload::None, &packet);
}
