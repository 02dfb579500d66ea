//! Finds the flow that a packet belongs to, behind fragments and extension headers and inside ICMP errors.
//!
//! The parser only reports what is there. Its callers, the firewall and the userspace stack, each decide
//! which of those packets they accept.

use std::net::{IpAddr, SocketAddr};

use etherparse::IpNumber;

use super::fragment::Fragment;
use super::ipv6::extension;
use super::{IpHeader, field, icmp, tcp, udp};

/// An ICMP error quotes at least this much of a transport's header (RFC 792). It is all of UDP's and ICMP's.
const SHORT_HEADER_SIZE: usize = 8;
/// The most extension headers that are followed. RFC 8200 section 4.1 has room for fewer.
const MAX_EXTENSIONS: usize = 8;
/// The port of a flow's end that has none.
const NO_PORT: u16 = 0;

/// One end of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowEnd {
    pub address: IpAddr,
    /// An echo's identifier stands for the port of the end that asks. Other ends without a port have zero.
    pub port: u16,
}

impl From<FlowEnd> for SocketAddr {
    #[inline]
    fn from(end: FlowEnd) -> Self {
        Self::new(end.address, end.port)
    }
}

/// The five-tuple of the packets that go in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub protocol: IpNumber,
    pub source: FlowEnd,
    pub destination: FlowEnd,
}

impl Flow {
    /// The flow of the packets that answer this one's.
    #[inline]
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }

    /// Whether the protocol is the ICMP of the flow's own address family.
    #[inline]
    pub fn is_icmp(&self) -> bool {
        self.protocol == icmp::protocol_for(self.source.address)
    }
}

/// The kind of header that a packet's payload starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Udp,
    Icmp(icmp::Message),
    /// Any other protocol, including the ICMP of the other address family.
    Other,
}

/// What the parser finds in a packet.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed<'a> {
    Start(FlowPacket<'a>),
    /// A fragment other than the first, which has no ports to go by.
    LaterFragment(Fragment<'a>),
}

/// A packet that holds the start of its transport's header: a whole packet, or a first fragment.
#[derive(Debug, PartialEq, Eq)]
pub struct FlowPacket<'a> {
    pub flow: Flow,
    pub kind: Kind,
    /// The bytes from the transport's header to the packet's end.
    /// There are at least 8, unless `kind` is `Other`.
    pub segment: &'a [u8],
    /// The identification of the packet's fragments, if this is the first of them. There is none if an
    /// extension header follows the fragment header, since a later fragment could then overwrite the ports.
    pub fragment_id: Option<u32>,
    /// Whether there are IPv6 extension headers other than a fragment header.
    pub has_extensions: bool,
}

/// Parses `packet`, which may be truncated. Returns `None` if its flow cannot be known for certain.
#[inline]
pub fn parse<'a>(header: &IpHeader, packet: &'a [u8]) -> Option<Parsed<'a>> {
    let payload = Payload::find(header, packet)?;
    match payload.fragment {
        Some(fragment) if !fragment.is_first() => Some(Parsed::LaterFragment(fragment)),
        _ => FlowPacket::parse(header, &payload).map(Parsed::Start),
    }
}

impl<'a> FlowPacket<'a> {
    #[inline]
    fn parse(header: &IpHeader, payload: &Payload<'a>) -> Option<Self> {
        let mut flow = Flow {
            protocol: payload.protocol,
            source: FlowEnd { address: header.source, port: NO_PORT },
            destination: FlowEnd { address: header.destination, port: NO_PORT },
        };
        let short_header = payload.bytes.first_chunk::<SHORT_HEADER_SIZE>();
        let kind = match flow.protocol {
            IpNumber::TCP => {
                flow.source.port = field::read_u16(short_header?, tcp::SOURCE_PORT_AT);
                flow.destination.port = field::read_u16(short_header?, tcp::DESTINATION_PORT_AT);
                Kind::Tcp
            }
            IpNumber::UDP => {
                flow.source.port = field::read_u16(short_header?, udp::SOURCE_PORT_AT);
                flow.destination.port = field::read_u16(short_header?, udp::DESTINATION_PORT_AT);
                Kind::Udp
            }
            _ if flow.is_icmp() => {
                let message = icmp::Message::parse(header, short_header?);
                let identifier = field::read_u16(short_header?, icmp::ECHO_IDENTIFIER_AT);
                match message {
                    icmp::Message::EchoRequest => flow.source.port = identifier,
                    icmp::Message::EchoReply => flow.destination.port = identifier,
                    icmp::Message::Error(_) | icmp::Message::Other => {}
                }
                Kind::Icmp(message)
            }
            _ => Kind::Other,
        };
        Some(Self {
            flow,
            kind,
            segment: payload.bytes,
            fragment_id: payload
                .fragment
                .filter(|fragment| fragment.protocol == payload.protocol)
                .map(|fragment| fragment.id),
            has_extensions: payload.has_extensions,
        })
    }

    /// The packet that this ICMP error is about.
    ///
    /// Returns `None` if this is no error, if the quote does not show its flow, or if the quoted packet did
    /// not come from the error's destination.
    pub fn quoted(&self) -> Option<FlowPacket<'a>> {
        if !matches!(self.kind, Kind::Icmp(icmp::Message::Error(_))) {
            return None;
        }
        let quote = &self.segment[icmp::HEADER_SIZE..];
        let (header, _) = IpHeader::parse_start(quote).ok()?;
        if header.source != self.flow.destination.address {
            return None;
        }
        match parse(&header, quote)? {
            Parsed::Start(quoted) => Some(quoted),
            Parsed::LaterFragment(_) => None,
        }
    }
}

/// What lies behind the IP header and its extension headers.
struct Payload<'a> {
    protocol: IpNumber,
    bytes: &'a [u8],
    fragment: Option<Fragment<'a>>,
    has_extensions: bool,
}

impl<'a> Payload<'a> {
    #[inline]
    fn find(header: &IpHeader, packet: &'a [u8]) -> Option<Self> {
        let bytes = packet.get(header.size..)?;
        let mut payload = Self { protocol: header.protocol, bytes, fragment: None, has_extensions: false };
        if header.is_ipv4() {
            if header.is_fragment {
                payload.fragment = Some(Fragment::of_ipv4(header, packet));
            }
            return Some(payload);
        }
        for _ in 0..=MAX_EXTENSIONS {
            if !payload.starts_with_extension() {
                return Some(payload);
            }
            payload = payload.behind_extension()?;
        }
        None
    }

    #[inline]
    fn starts_with_extension(&self) -> bool {
        let is_extension = matches!(
            self.protocol,
            IpNumber::IPV6_HEADER_HOP_BY_HOP
                | IpNumber::IPV6_ROUTE_HEADER
                | IpNumber::IPV6_FRAGMENTATION_HEADER
                | IpNumber::IPV6_DESTINATION_OPTIONS
                | IpNumber::AUTHENTICATION_HEADER
        );
        // A later fragment starts in the middle of the payload, whatever its protocol says.
        is_extension && self.fragment.is_none_or(|fragment| fragment.is_first())
    }

    /// Skips the extension header that the payload starts with.
    fn behind_extension(self) -> Option<Self> {
        let start = self.bytes.first_chunk::<{ extension::MIN_SIZE }>()?;
        let size = match self.protocol {
            IpNumber::IPV6_FRAGMENTATION_HEADER => return self.behind_fragment_header(),
            // With segments left, the packet would go on to another destination than the one in its header.
            IpNumber::IPV6_ROUTE_HEADER if start[extension::SEGMENTS_LEFT_AT] != 0 => return None,
            IpNumber::AUTHENTICATION_HEADER => extension::authentication_size(start[extension::LENGTH_AT]),
            _ => extension::size(start[extension::LENGTH_AT]),
        };
        Some(Self {
            protocol: IpNumber(start[extension::NEXT_HEADER_AT]),
            bytes: self.bytes.get(size..)?,
            fragment: self.fragment,
            has_extensions: true,
        })
    }

    fn behind_fragment_header(self) -> Option<Self> {
        // A fragment within a fragment has no single identification.
        if self.fragment.is_some() {
            return None;
        }
        let fragment = Fragment::parse_ipv6_header(self.bytes)?;
        Some(Self { protocol: fragment.protocol, bytes: fragment.payload, fragment: Some(fragment), ..self })
    }
}
