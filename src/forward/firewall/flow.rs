//! Which flow a packet is part of, behind fragments, extension headers and ICMP errors.

use std::net::IpAddr;

use etherparse::IpNumber;

use crate::packet::ip::{TCP_FIN, TCP_FLAGS};
use crate::packet::{IpHeader, checksum};

const TCP_SYN: u8 = 0x02;
const TCP_RST: u8 = 0x04;
const TCP_ACK: u8 = 0x10;
/// UDP's header, ICMP's, and as much of any other as an ICMP error must quote.
const SHORT_HEADER_SIZE: usize = 8;
/// RFC 8200 section 4.1 has room for fewer.
const MAX_EXTENSIONS: usize = 8;

/// An echo's identifier stands for the asker's port. Other protocols have zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub protocol: IpNumber,
    pub source: (IpAddr, u16),
    pub destination: (IpAddr, u16),
}

/// What the connection table knows, each as its packets arrive here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Flow(Flow),
    /// Source, destination and identification.
    Fragments(IpAddr, IpAddr, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A SYN, or an echo request: never an answer.
    Opening,
    Data,
    /// A FIN or a RST.
    Closing,
}

pub enum Sighting {
    /// A packet that starts with its transport's header. If more fragments follow, they have this key.
    Start { flow: Flow, role: Role, fragment: Option<Key> },
    /// A later fragment, or an ICMP error, which passes only if what it belongs to did.
    Related(Key),
}

/// What lies behind the IP header and its extensions.
struct Inside<'a> {
    protocol: IpNumber,
    segment: &'a [u8],
    fragment: Option<Key>,
    /// In units of eight bytes.
    offset: u16,
}

impl Flow {
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.source.0.is_ipv4() { IpNumber::ICMP } else { IpNumber::IPV6_ICMP }
    }

    fn of(header: &IpHeader, inside: &Inside) -> Option<(Self, Role)> {
        let (protocol, source, destination) = (inside.protocol, (header.source, 0), (header.destination, 0));
        let bare = Self { protocol, source, destination };
        if !bare.is_icmp() && ![IpNumber::TCP, IpNumber::UDP].contains(&protocol) {
            return Some((bare, Role::Data));
        }
        let start = inside.segment.first_chunk::<SHORT_HEADER_SIZE>()?;
        let flags = inside.segment.get(TCP_FLAGS).copied().unwrap_or(TCP_ACK);
        let (ports, role) = match (protocol, start[0]) {
            (IpNumber::ICMP, 8) | (IpNumber::IPV6_ICMP, 128) => {
                ([checksum::read(start, 4), 0], Role::Opening)
            }
            (IpNumber::ICMP, 0) | (IpNumber::IPV6_ICMP, 129) => ([0, checksum::read(start, 4)], Role::Data),
            (IpNumber::ICMP | IpNumber::IPV6_ICMP, _) => ([0, 0], Role::Opening),
            _ => {
                let role = match protocol {
                    IpNumber::TCP if flags & (TCP_SYN | TCP_ACK) == TCP_SYN => Role::Opening,
                    IpNumber::TCP if flags & (TCP_FIN | TCP_RST) != 0 => Role::Closing,
                    _ => Role::Data,
                };
                ([checksum::read(start, 0), checksum::read(start, 2)], role)
            }
        };
        Some((
            Self { protocol, source: (header.source, ports[0]), destination: (header.destination, ports[1]) },
            role,
        ))
    }
}

impl<'a> Inside<'a> {
    fn of(header: &IpHeader, packet: &'a [u8]) -> Option<Self> {
        let fragments = |id| Some(Key::Fragments(header.source, header.destination, id));
        let mut inside = Self {
            protocol: header.protocol,
            segment: packet.get(header.size..)?,
            fragment: None,
            offset: 0,
        };
        if header.is_fragment {
            let id = u32::from(header.protocol.0) << 16 | u32::from(checksum::read(packet, 4));
            (inside.fragment, inside.offset) = (fragments(id), checksum::read(packet, 6) & 0x1fff);
        }
        if header.source.is_ipv4() {
            return Some(inside);
        }
        for _ in 0..=MAX_EXTENSIONS {
            let start = inside.segment.first_chunk::<8>();
            let size = match inside.protocol {
                _ if inside.offset > 0 => return Some(inside),
                // One with segments left would send the packet on to an address that no rule has seen.
                IpNumber::IPV6_ROUTE_HEADER if start?[3] != 0 => return None,
                IpNumber::IPV6_HEADER_HOP_BY_HOP
                | IpNumber::IPV6_ROUTE_HEADER
                | IpNumber::IPV6_DESTINATION_OPTIONS => (usize::from(start?[1]) + 1) * 8,
                IpNumber::AUTHENTICATION_HEADER => (usize::from(start?[1]) + 2) * 4,
                IpNumber::IPV6_FRAGMENTATION_HEADER if inside.fragment.is_some() => return None,
                IpNumber::IPV6_FRAGMENTATION_HEADER => {
                    let &[_, _, high, low, id @ ..] = start?;
                    (inside.fragment, inside.offset) =
                        (fragments(u32::from_be_bytes(id)), u16::from_be_bytes([high, low]) >> 3);
                    8
                }
                _ => return Some(inside),
            };
            (inside.protocol, inside.segment) = (IpNumber(start?[0]), inside.segment.get(size..)?);
        }
        None
    }
}

impl Sighting {
    /// `None` for a packet that hides its ports or TCP's flags, or could rewrite them (RFC 1858, RFC 7112).
    pub fn of(header: &IpHeader, packet: &[u8]) -> Option<Self> {
        let inside = Inside::of(header, packet)?;
        let is_tcp = inside.protocol == IpNumber::TCP;
        if inside.offset > 0 {
            return inside.fragment.filter(|_| !is_tcp || inside.offset > 1).map(Self::Related);
        }
        if is_tcp && inside.segment.len() <= TCP_FLAGS {
            return None;
        }
        let (flow, role) = Flow::of(header, &inside)?;
        let is_error = flow.is_icmp()
            && matches!(
                (flow.protocol, inside.segment[0]),
                (IpNumber::ICMP, 3 | 11 | 12) | (IpNumber::IPV6_ICMP, 1..=4)
            );
        if !is_error {
            return Some(Self::Start { flow, role, fragment: inside.fragment });
        }
        let quote = &inside.segment[SHORT_HEADER_SIZE..];
        let (quoted, _) =
            IpHeader::parse_start(quote).ok().filter(|(quoted, _)| quoted.source == header.destination)?;
        let (sent, _) = Flow::of(&quoted, &Inside::of(&quoted, quote).filter(|inside| inside.offset == 0)?)?;
        Some(Self::Related(Key::Flow(sent.reversed())))
    }
}
