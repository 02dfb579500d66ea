//! The fields of an IPv4 or IPv6 header that forwarding needs.

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::{PacketError, Transport, field, ipv4, ipv6};

/// Explicit Congestion Notification: the two low bits of the traffic class (RFC 3168 section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ecn(pub u8);

impl Ecn {
    const MASK: u8 = 0b11;
    pub const NOT_CAPABLE: Self = Self(0b00);
    pub const CONGESTION_EXPERIENCED: Self = Self(0b11);

    #[inline]
    pub fn of_traffic_class(traffic_class: u8) -> Self {
        Self(traffic_class & Self::MASK)
    }
}

/// A checked IP header of either family.
#[derive(Clone, Copy, Debug)]
pub struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The header's size, which includes IPv4's options but not IPv6's extension headers.
    pub size: usize,
    /// The protocol that follows the header directly. In IPv6 it may be an extension header.
    pub protocol: IpNumber,
    pub ecn: Ecn,
    /// Whether the packet is an IPv4 fragment. An IPv6 fragment shows in `protocol` instead.
    pub is_fragment: bool,
    /// Whether routers may fragment the packet, which is so only in IPv4 without the DF flag.
    pub may_fragment: bool,
}

impl IpHeader {
    /// Parses the header of a whole packet. It refuses a packet whose length is not the one that it states.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, PacketError> {
        let (header, stated_length) = Self::parse_start(packet)?;
        if stated_length == packet.len() { Ok(header) } else { Err(PacketError::Malformed) }
    }

    /// Parses the header of a packet that may be truncated or padded, and returns the length that it states.
    #[inline]
    pub fn parse_start(packet: &[u8]) -> Result<(Self, usize), PacketError> {
        if ipv4::is_ipv4(packet) { Self::parse_ipv4(packet) } else { Self::parse_ipv6(packet) }
    }

    #[inline]
    fn parse_ipv4(packet: &[u8]) -> Result<(Self, usize), PacketError> {
        let view = Ipv4HeaderSlice::from_slice(packet).map_err(|_| PacketError::Malformed)?;
        let header = Self {
            source: view.source_addr().into(),
            destination: view.destination_addr().into(),
            size: view.slice().len(),
            protocol: view.protocol(),
            ecn: Ecn(view.ecn().value()),
            is_fragment: view.is_fragmenting_payload(),
            may_fragment: !view.dont_fragment(),
        };
        Ok((header, usize::from(view.total_len())))
    }

    #[inline]
    fn parse_ipv6(packet: &[u8]) -> Result<(Self, usize), PacketError> {
        let view = Ipv6HeaderSlice::from_slice(packet).map_err(|_| PacketError::Malformed)?;
        let header = Self {
            source: view.source_addr().into(),
            destination: view.destination_addr().into(),
            size: ipv6::HEADER_SIZE,
            protocol: view.next_header(),
            ecn: Ecn::of_traffic_class(view.traffic_class()),
            is_fragment: false,
            may_fragment: false,
        };
        Ok((header, ipv6::HEADER_SIZE + usize::from(view.payload_length())))
    }

    #[inline]
    pub fn is_ipv4(&self) -> bool {
        self.source.is_ipv4()
    }

    /// The transport whose header follows this one directly, unless the packet is a fragment.
    #[inline]
    pub fn transport(&self) -> Option<Transport> {
        match self.protocol {
            IpNumber::TCP if !self.is_fragment => Some(Transport::Tcp),
            IpNumber::UDP if !self.is_fragment => Some(Transport::Udp),
            _ => None,
        }
    }

    /// Makes the header of `packet` state the length that `packet` now has.
    #[inline]
    pub fn set_length(&self, packet: &mut [u8]) {
        if self.is_ipv4() {
            field::write_u16(packet, ipv4::TOTAL_LENGTH_AT, packet.len() as u16);
            ipv4::refresh_checksum(&mut packet[..self.size]);
        } else {
            field::write_u16(packet, ipv6::PAYLOAD_LENGTH_AT, (packet.len() - ipv6::HEADER_SIZE) as u16);
        }
    }

    /// Copies a congestion mark from the datagram that carried `packet` into it (RFC 6040 section 4.2).
    /// A packet that cannot take the mark must be dropped instead.
    #[inline]
    pub fn apply_outer_ecn(&self, outer: Ecn, packet: &mut [u8]) -> Result<(), PacketError> {
        if outer != Ecn::CONGESTION_EXPERIENCED {
            return Ok(());
        }
        if self.ecn == Ecn::NOT_CAPABLE {
            return Err(PacketError::Congested);
        }
        if self.is_ipv4() {
            packet[ipv4::TYPE_OF_SERVICE_AT] |= Ecn::CONGESTION_EXPERIENCED.0;
            ipv4::refresh_checksum(&mut packet[..self.size]);
        } else {
            packet[ipv6::TRAFFIC_CLASS_LOW_AT] |= Ecn::CONGESTION_EXPERIENCED.0 << 4;
        }
        Ok(())
    }
}
