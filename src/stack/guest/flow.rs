//! The NAT state of one flow of a guest's.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::unix::AsyncFd;

use crate::os::host;
use crate::os::tun::Queue;
use crate::overlay::DropReason;
use crate::packet::Offload;
use crate::stack::packet::{Packet, rewrite_port};
use crate::time::Time;

/// One flow of a guest's. The guest's task and the dispatcher share it.
pub struct GuestFlow {
    tun: Rc<AsyncFd<Queue>>,
    /// The port that the guest itself uses.
    guest_port: u16,
    last_used: Cell<Time>,
    guest_has_finished: Cell<bool>,
    remote_has_finished: Cell<bool>,
}

impl GuestFlow {
    pub(super) fn new(tun: Rc<AsyncFd<Queue>>, guest_port: u16) -> Self {
        Self {
            tun,
            guest_port,
            last_used: Cell::new(Time::ZERO),
            guest_has_finished: Cell::new(false),
            remote_has_finished: Cell::new(false),
        }
    }

    /// Writes a packet from the remote end to the guest's TUN, with the guest's own port at `port_at`.
    pub fn deliver(&self, offload: Offload, bytes: &mut [u8], port_at: usize) -> Result<(), DropReason> {
        if let Some(packet) = Packet::parse(bytes) {
            self.track(&packet, &self.remote_has_finished);
        }
        rewrite_port(offload, bytes, port_at, self.guest_port);
        self.tun.get_ref().write(&offload.emit(bytes), bytes).map_err(|_| DropReason::TunFailed)
    }

    /// Updates the state for a packet that the guest has sent.
    pub(super) fn track_sent(&self, packet: &Packet) {
        self.track(packet, &self.guest_has_finished);
    }

    /// Whether both ends have sent a FIN, or either a RST.
    pub(super) fn is_closed(&self) -> bool {
        self.guest_has_finished.get() && self.remote_has_finished.get()
    }

    /// How long ago the last packet passed in either direction.
    pub(super) fn idle_time(&self, now: Time) -> Duration {
        now - self.last_used.get()
    }

    fn track(&self, packet: &Packet, sender_has_finished: &Cell<bool>) {
        self.last_used.set(host::now());
        let Some(tcp) = packet.tcp() else { return };
        if tcp.rst() {
            self.guest_has_finished.set(true);
            self.remote_has_finished.set(true);
        } else if tcp.syn() {
            // A new connection reuses the ports of a closed one.
            self.guest_has_finished.set(false);
            self.remote_has_finished.set(false);
        } else if tcp.fin() {
            sender_has_finished.set(true);
        }
    }
}
