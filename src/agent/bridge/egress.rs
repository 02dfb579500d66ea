//! Sends a packet to its next hop in the plain network.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;

use super::ports::Port;
use crate::overlay::DropReason;
use crate::packet::icmp_error::{self, Problem};
use crate::packet::{IpHeader, Offload, Scope, Segments, for_each_finished_packet};
use crate::plain::{NextHop, frame, hop};

/// The forwarding table of the plain network. The bridge's thread replaces it as a whole.
#[derive(Default)]
pub struct Egress {
    pub ports: Vec<Arc<Port>>,
    pub next_hops: Scope<NextHop>,
}

/// Where a packet comes from, which decides whether its hop limit goes down.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Local,
    Forwarded,
}

/// Why a packet was not sent, and what ICMP should tell its source.
pub struct Refusal {
    pub reason: DropReason,
    problem: Option<Problem>,
}

impl From<DropReason> for Refusal {
    fn from(reason: DropReason) -> Self {
        let problem = match reason {
            DropReason::NoRoute => Some(Problem::Unreachable),
            DropReason::HopLimit => Some(Problem::Expired),
            _ => None,
        };
        Self { reason, problem }
    }
}

impl Refusal {
    /// Returns the ICMP error that `router` sends about the refused packet, if one is due.
    pub fn icmp_error(&self, router: IpAddr, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
        icmp_error::about(self.problem?, &IpHeader { destination: router, ..*header }, packet)
    }
}

impl Egress {
    /// Returns the port that has this `address`.
    pub fn port(&self, address: IpAddr) -> Option<&Port> {
        self.ports.iter().map(Arc::as_ref).find(|port| port.address() == address)
    }

    pub fn next_hop(&self, destination: IpAddr) -> Option<NextHop> {
        self.next_hops.longest_containing(destination).map(|(_, &next_hop)| next_hop)
    }

    /// Sends a packet, whole if the kernel takes it so, and otherwise in segments or fragments.
    /// Each Ethernet frame is built in `scratch`.
    pub fn send(
        &self,
        offload: Offload,
        packet: &[u8],
        origin: Origin,
        scratch: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let segments = Segments::parse(offload, packet).map_err(DropReason::from)?;
        let header = &segments.header;
        let Some(NextHop::Neighbor { local, mac }) = self.next_hop(header.destination) else {
            return Err(DropReason::NoRoute.into());
        };
        let port = self.port(local).ok_or(DropReason::NoRoute)?;
        if origin == Origin::Forwarded && hop::is_expired(header, packet) {
            return Err(DropReason::HopLimit.into());
        }
        let mtu = port.interface.mtu;
        let fits = segments.size(0) <= mtu;
        if !fits && !header.may_fragment {
            return Err(Refusal { reason: DropReason::TooBig, problem: Some(Problem::TooBig(mtu)) });
        }

        let mut send_frame = |offload, packet: &[u8]| -> io::Result<usize> {
            let framed_packet = frame::wrap(scratch, [port.interface.mac, mac], offload, packet);
            if origin == Origin::Forwarded {
                hop::decrement_hop_limit(header, framed_packet);
            }
            port.data.send(scratch)
        };
        if fits {
            match send_frame(offload, packet) {
                Ok(_) => return Ok(()),
                // The kernel may not know this offload, so the packet is segmented below.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                Err(_) => return Err(DropReason::SendFailed.into()),
            }
        }
        let mut all_sent = true;
        let send_segment = |segment: &[u8]| {
            if fits {
                all_sent &= send_frame(Offload::None, segment).is_ok();
            } else {
                for fragment in hop::fragments(header, segment, mtu) {
                    all_sent &= send_frame(Offload::None, &fragment).is_ok();
                }
            }
        };
        for_each_finished_packet(offload, packet, &mut Vec::new(), send_segment).map_err(DropReason::from)?;
        if all_sent { Ok(()) } else { Err(DropReason::SendFailed.into()) }
    }
}
