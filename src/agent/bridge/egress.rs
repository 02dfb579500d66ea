//! Sends a packet to its next hop in the plain network.

use std::net::IpAddr;
use std::sync::Arc;

use super::ports::Port;
use crate::overlay::DropReason;
use crate::packet::icmp::{self, Problem};
use crate::packet::{IpHeader, Offload, Scope, Segments, for_each_wire_packet};
use crate::plain::{NextHop, frame, hop};

#[derive(Default)]
pub struct Egress {
    pub ports: Vec<Arc<Port>>,
    pub ways: Scope<NextHop>,
}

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
    pub fn error_from(&self, router: IpAddr, header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
        icmp::error(self.problem?, &IpHeader { destination: router, ..*header }, packet)
    }
}

impl Egress {
    pub fn port(&self, address: IpAddr) -> Option<&Port> {
        self.ports.iter().map(Arc::as_ref).find(|port| port.address() == address)
    }

    pub fn way(&self, destination: IpAddr) -> Option<NextHop> {
        self.ways.longest_containing(destination).map(|(_, &way)| way)
    }

    /// `takes_hop` is false for a packet that starts here.
    pub fn send(
        &self,
        offload: Offload,
        packet: &[u8],
        takes_hop: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let segments = Segments::new(offload, packet)?;
        let header = &segments.header;
        let Some(NextHop::Neighbor { local, mac }) = self.way(header.destination) else {
            return Err(DropReason::NoRoute.into());
        };
        let port = self.port(local).ok_or(DropReason::NoRoute)?;
        if takes_hop && hop::is_expired(header, packet) {
            return Err(DropReason::HopLimit.into());
        }
        let (mtu, fits) = (port.interface.mtu, segments.size(0) <= port.interface.mtu);
        if !fits && !header.may_fragment {
            return Err(Refusal { reason: DropReason::TooBig, problem: Some(Problem::TooBig(mtu)) });
        }
        let mut send = |offload, packet: &[u8]| {
            let packet = frame::wrap(out, [port.interface.mac, mac], offload, packet);
            if takes_hop {
                hop::take(header, packet);
            }
            port.data.send(out).map(drop)
        };
        match fits.then(|| send(offload, packet)) {
            Some(Ok(())) => return Ok(()),
            // The kernel may not know this offload.
            Some(Err(error)) if error.kind() != std::io::ErrorKind::InvalidInput => {
                return Err(DropReason::SendFailed.into());
            }
            _ => {}
        }
        let mut is_sent = true;
        for_each_wire_packet(offload, packet, &mut Vec::new(), |plain| match fits {
            true => is_sent &= send(Offload::None, plain).is_ok(),
            false => hop::fragments(header, plain, mtu)
                .for_each(|piece| is_sent &= send(Offload::None, &piece).is_ok()),
        })?;
        is_sent.then_some(()).ok_or(DropReason::SendFailed.into())
    }
}
