//! Takes a forwarder's results to the UDP port, a TCP link, the TUN, the stack, the bridge or the control
//! plane.

use std::sync::Arc;

use super::shared::Shared;
use crate::agent::peers::Priority;
use crate::forward::{Report, Run, Sink};
use crate::os::udp::Outbox;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};

/// One thread's [`Sink`], with the buffers that it reuses.
pub struct Outputs {
    shared: Arc<Shared>,
    /// The index of the data socket to send on.
    socket_index: usize,
    outbox: Outbox,
    scratch: Vec<u8>,
    has_written_to_tun: bool,
}

impl Outputs {
    /// Makes the outputs of the packet thread with this index, which sends on its own socket.
    pub fn for_packet_thread(shared: Arc<Shared>, index: usize) -> Self {
        Self {
            shared,
            socket_index: index,
            outbox: Outbox::new(),
            scratch: Vec::new(),
            has_written_to_tun: false,
        }
    }

    /// Makes the outputs of the stack's or the bridge's thread, which sends on the first packet thread's
    /// socket.
    pub fn for_other_thread(shared: Arc<Shared>) -> Self {
        Self::for_packet_thread(shared, 0)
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
        let Shared { underlay, tcp_links, counters, .. } = &*self.shared;
        // Adjacent UDP runs from one port leave in one system call. Each TCP run is a group of its own.
        let share_socket = |a: &Run, b: &Run| {
            !a.endpoint.is_tcp && !b.endpoint.is_tcp && a.endpoint.spare_port == b.endpoint.spare_port
        };
        for group in runs.chunk_by(share_socket) {
            match group {
                [run] if run.endpoint.is_tcp => {
                    let frames = &buffer[run.bytes.clone()];
                    counters.count_failure(tcp_links.send(
                        run.endpoint.remote,
                        frames,
                        run.stride,
                        Priority::Data,
                    ));
                }
                _ => underlay.send_data(self.socket_index, &mut self.outbox, buffer, group, counters),
            }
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

    fn report(&mut self, report: Report) {
        self.shared.counters.count_failure(self.shared.reporter.send(report));
    }
}
