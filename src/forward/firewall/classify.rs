//! Classifies a packet for connection tracking: which conntrack entry it belongs to, and its role there.

use std::net::IpAddr;

use etherparse::IpNumber;

use crate::packet::flow::{self, Flow, FlowEnd, FlowPacket, Kind, Parsed};
use crate::packet::fragment::{self, Fragment};
use crate::packet::icmp::Message;
use crate::packet::{IpHeader, tcp};

/// What identifies a conntrack entry. It always describes the packets that arrive here, not those that leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Flow(Flow),
    /// The later fragments of one packet.
    Fragments {
        source: IpAddr,
        destination: IpAddr,
        /// A later fragment that names another protocol would escape the check of [`overlaps_tcp_flags`].
        protocol: IpNumber,
        id: u32,
    },
    /// The answers of any member to a packet that this host has sent to several.
    Answers {
        protocol: IpNumber,
        to: FlowEnd,
    },
}

impl Key {
    fn of_fragments(header: &IpHeader, protocol: IpNumber, id: u32) -> Self {
        Self::Fragments { source: header.source, destination: header.destination, protocol, id }
    }
}

/// What a packet does to its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The packet can never be an answer: it is a SYN, or ICMP other than an echo reply.
    Opening,
    Data,
    /// The packet is a FIN or a RST.
    Closing,
}

impl Role {
    #[inline]
    fn of_tcp_flags(flags: u8) -> Self {
        if flags & (tcp::SYN | tcp::ACK) == tcp::SYN {
            Self::Opening
        } else if flags & (tcp::FIN | tcp::RST) != 0 {
            Self::Closing
        } else {
            Self::Data
        }
    }
}

/// How the firewall sees a packet.
pub enum Classification {
    /// The packet starts with its transport's header, and so can be judged by the rules.
    Start {
        flow: Flow,
        role: Role,
        /// The key of the fragments that follow, if the packet is the first of several.
        later_fragments: Option<Key>,
    },
    /// The packet is a later fragment or an ICMP error, and passes only if conntrack has this entry.
    Related(Key),
}

impl Classification {
    /// Returns `None` for a packet that hides its ports or TCP's flags, or could rewrite them (RFC 1858,
    /// RFC 7112).
    #[inline]
    pub fn of(header: &IpHeader, packet: &[u8]) -> Option<Self> {
        match flow::parse(header, packet)? {
            Parsed::Start(start) => Self::of_start(header, &start),
            Parsed::LaterFragment(fragment) if overlaps_tcp_flags(&fragment) => None,
            Parsed::LaterFragment(fragment) => {
                Some(Self::Related(Key::of_fragments(header, fragment.protocol, fragment.id)))
            }
        }
    }

    #[inline]
    fn of_start(header: &IpHeader, packet: &FlowPacket) -> Option<Self> {
        let role = match packet.kind {
            Kind::Tcp => Role::of_tcp_flags(*packet.segment.get(tcp::FLAGS_AT)?),
            Kind::Udp | Kind::Other | Kind::Icmp(Message::EchoReply) => Role::Data,
            Kind::Icmp(Message::EchoRequest | Message::Other) => Role::Opening,
            Kind::Icmp(Message::Error(_)) => {
                let sent = packet.quoted()?;
                return Some(Self::Related(Key::Flow(sent.flow.reversed())));
            }
        };
        let later_fragments =
            packet.fragment_id.map(|id| Key::of_fragments(header, packet.flow.protocol, id));
        Some(Self::Start { flow: packet.flow, role, later_fragments })
    }
}

/// Whether a later fragment would overwrite the flags that the first one showed (RFC 1858 section 3.2.2).
fn overlaps_tcp_flags(later: &Fragment) -> bool {
    later.protocol == IpNumber::TCP && later.offset <= fragment::UNIT
}
