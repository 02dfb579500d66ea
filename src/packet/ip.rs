//! The few facts about an IP packet that forwarding needs.

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::checksum;
use crate::overlay::DropReason;

pub const TCP_FLAGS: usize = 13;
pub const TCP_FIN: u8 = 0x01;
pub const TCP_PSH: u8 = 0x08;
pub const TCP_CWR: u8 = 0x80;
const IPV6_HEADER_SIZE: usize = 40;

/// The two low bits of the traffic class (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ecn(pub u8);

impl Ecn {
    const NOT_CAPABLE: Self = Self(0);
    const CONGESTED: Self = Self(3);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    pub fn checksum_offset(self) -> usize {
        if self == Self::Tcp { 16 } else { 6 }
    }

    /// The length of the header that `segment` starts with, if all of it is there.
    pub fn header_size(self, segment: &[u8]) -> Option<usize> {
        let size = match self {
            Self::Tcp => Some(usize::from(segment.get(12)? >> 4) * 4).filter(|&size| size >= 20)?,
            Self::Udp => 8,
        };
        (size <= segment.len()).then_some(size)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// With IPv4's options, and without IPv6's extension headers.
    pub size: usize,
    pub protocol: IpNumber,
    pub ecn: Ecn,
    /// Always false for IPv6, whose fragments show in `protocol`.
    pub is_fragment: bool,
    /// Routers may fragment it.
    pub may_fragment: bool,
}

impl IpHeader {
    /// Refuses a packet whose length is not the one that it states.
    pub fn parse(packet: &[u8]) -> Result<Self, DropReason> {
        let (header, stated_size) = Self::parse_start(packet)?;
        if stated_size == packet.len() { Ok(header) } else { Err(DropReason::Malformed) }
    }

    /// For what may be only the start of a packet. Also returns the length that it states.
    pub fn parse_start(packet: &[u8]) -> Result<(Self, usize), DropReason> {
        Ok(if packet.first().is_some_and(|first| first >> 4 == 4) {
            let v4 = Ipv4HeaderSlice::from_slice(packet).map_err(|_| DropReason::Malformed)?;
            let header = Self {
                source: v4.source_addr().into(),
                destination: v4.destination_addr().into(),
                size: v4.slice().len(),
                protocol: v4.protocol(),
                ecn: Ecn(v4.ecn().value()),
                is_fragment: v4.is_fragmenting_payload(),
                may_fragment: !v4.dont_fragment(),
            };
            (header, usize::from(v4.total_len()))
        } else {
            let v6 = Ipv6HeaderSlice::from_slice(packet).map_err(|_| DropReason::Malformed)?;
            let header = Self {
                source: v6.source_addr().into(),
                destination: v6.destination_addr().into(),
                size: IPV6_HEADER_SIZE,
                protocol: v6.next_header(),
                ecn: Ecn(v6.traffic_class() & 3),
                is_fragment: false,
                may_fragment: false,
            };
            (header, IPV6_HEADER_SIZE + usize::from(v6.payload_length()))
        })
    }

    /// The transport whose header follows this one directly.
    pub fn transport(&self) -> Option<Transport> {
        match self.protocol {
            IpNumber::TCP if !self.is_fragment => Some(Transport::Tcp),
            IpNumber::UDP if !self.is_fragment => Some(Transport::Udp),
            _ => None,
        }
    }

    /// Makes the header of `packet` state the length that `packet` has.
    pub fn set_length(&self, packet: &mut [u8]) {
        if self.source.is_ipv4() {
            checksum::write(packet, 2, packet.len() as u16);
            checksum::refresh_ipv4(&mut packet[..self.size]);
        } else {
            checksum::write(packet, 4, (packet.len() - IPV6_HEADER_SIZE) as u16);
        }
    }

    /// Carries the underlay's congestion mark over to the packet (RFC 6040 section 4.2).
    pub fn apply_outer_ecn(&self, outer: Ecn, packet: &mut [u8]) -> Result<(), DropReason> {
        match (outer, self.ecn) {
            (Ecn::CONGESTED, Ecn::NOT_CAPABLE) => return Err(DropReason::Congested),
            (Ecn::CONGESTED, _) if self.source.is_ipv4() => {
                packet[1] |= Ecn::CONGESTED.0;
                checksum::refresh_ipv4(&mut packet[..self.size]);
            }
            (Ecn::CONGESTED, _) => packet[1] |= Ecn::CONGESTED.0 << 4,
            _ => {}
        }
        Ok(())
    }
}

/// Corrects the pseudo-header's sum in `segment`, and UDP's length, after its size has changed.
pub fn resize_transport(transport: Transport, segment: &mut [u8], old_size: usize) {
    let (offset, size) = (transport.checksum_offset(), segment.len() as u16);
    checksum::write(
        segment,
        offset,
        checksum::replace_word(checksum::read(segment, offset), old_size as u16, size),
    );
    if transport == Transport::Udp {
        checksum::write(segment, 4, size);
    }
}

pub fn tcp_sequence(segment: &[u8]) -> u32 {
    u32::from_be_bytes([segment[4], segment[5], segment[6], segment[7]])
}
