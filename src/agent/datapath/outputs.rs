//! Takes a forwarder's results to the UDP port, a TCP link, the TUN, the stack, the bridge or the control
//! plane.

use std::io;
use std::sync::Arc;

use super::outlets::Outlets;
use super::shared::Shared;
use crate::forward::{Class, FlowBucket, Report, Run, Sink};
use crate::overlay::{DropReason, Endpoint};
use crate::packet::{IpHeader, Offload};

/// One thread's [`Sink`], with the buffers that it reuses.
pub struct Outputs {
    shared: Arc<Shared>,
    pub outlets: Outlets,
    scratch: Vec<u8>,
    has_written_to_tun: bool,
}

impl Outputs {
    pub fn new(shared: Arc<Shared>) -> io::Result<Self> {
        Ok(Self {
            outlets: Outlets::new(shared.clone())?,
            shared,
            scratch: Vec::new(),
            has_written_to_tun: false,
        })
    }

    /// Returns whether anything has been written to the TUN since the last call.
    pub fn take_has_written_to_tun(&mut self) -> bool {
        std::mem::take(&mut self.has_written_to_tun)
    }

    pub fn write_to_tun(&mut self, offload: Offload, packet: &[u8]) {
        self.has_written_to_tun = true;
        let outcome = match &self.shared.device {
            Some(device) => device.write(offload, packet, &mut self.scratch),
            None => Err(DropReason::NotServed),
        };
        self.shared.counters.count_failure(outcome);
    }

    /// Delivers a packet that is for the plain network. Returns `None` for any other packet.
    fn pass_to_bridge(&mut self, offload: Offload, packet: &[u8]) -> Option<Result<(), DropReason>> {
        let bridge = self.shared.bridge.as_ref()?;
        let table = self.shared.table.load();
        let header = IpHeader::parse(packet).ok().filter(|header| table.book.bridges(header.destination))?;
        if bridge.is_interface_address(header.destination) {
            self.write_to_tun(offload, packet);
            return Some(Ok(()));
        }
        let own_address = table.book.own.addresses().find(|own| own.is_ipv4() == header.source.is_ipv4());
        let forwarding_as = own_address.filter(|_| !table.book.is_own(header.source));
        Some(bridge.send(offload, &header, packet, forwarding_as, &mut self.scratch))
    }
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        for group in runs.chunk_by(|run, next| run.endpoint.is_tcp == next.endpoint.is_tcp) {
            if !group[0].endpoint.is_tcp {
                self.outlets.send(buffer, group);
                continue;
            }
            for run in group {
                if let Err(reason) = self.shared.tcp_links.send_data(buffer, run) {
                    self.shared.counters.add(reason, run.datagrams() as u64);
                }
            }
        }
    }

    #[inline]
    fn classify(&self, endpoint: &Endpoint, flow: FlowBucket) -> Result<Class, DropReason> {
        if endpoint.is_tcp {
            self.shared.tcp_links.classify(endpoint.remote, flow)
        } else {
            self.outlets.classify(endpoint, flow)
        }
    }

    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        if let Some(outcome) = self.pass_to_bridge(offload, packet) {
            self.shared.counters.count_failure(outcome);
        } else if self.shared.switch.wants(packet) {
            self.shared.counters.count_failure(self.shared.switch.enqueue_received(offload, packet));
        } else {
            self.write_to_tun(offload, packet);
        }
    }

    fn deliver_multicast(&mut self, packet: &[u8]) {
        self.write_to_tun(Offload::None, packet);
    }

    fn report(&mut self, report: Report) {
        self.shared.counters.count_failure(self.shared.reporter.send(report));
    }
}
