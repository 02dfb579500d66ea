//! The NAT state of one socket of a guest's.

use std::cell::Cell;

use std::rc::{Rc, Weak};
use std::time::Duration;

use etherparse::TcpHeaderSlice;
use tokio::io::unix::AsyncFd;

use crate::os::host;
use crate::os::tun::Queue;
use crate::overlay::DropReason;
use crate::packet::Offload;
use crate::stack::packet::{Packet, rewrite_port};
use crate::time::Time;

/// How far one direction of a TCP connection has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    /// Only the other direction has had its SYN.
    Unanswered,
    Open,
    /// A FIN has passed, which an ACK with this number will confirm.
    Closing(u32),
    Closed,
    Reset,
}

/// One socket of a guest's. The guest's task and the dispatcher share it.
pub struct GuestFlow {
    /// A UDP flow may outlast its guest, and must not keep the TUN.
    tun: Weak<AsyncFd<Queue>>,
    /// The port that the guest itself uses.
    guest_port: u16,
    /// The port of the node's that stands for it.
    pub(super) node_port: u16,
    last_used: Cell<Time>,
    from_guest: Cell<Direction>,
    from_remote: Cell<Direction>,
}

impl GuestFlow {
    pub(super) fn new(tun: &Rc<AsyncFd<Queue>>, guest_port: u16, node_port: u16) -> Self {
        Self {
            tun: Rc::downgrade(tun),
            guest_port,
            node_port,
            last_used: Cell::new(Time::ZERO),
            from_guest: Cell::new(Direction::Open),
            from_remote: Cell::new(Direction::Open),
        }
    }

    /// Writes a packet from the remote end to the guest's TUN, with the guest's own port at `port_at`.
    pub fn deliver(&self, offload: Offload, bytes: &mut [u8], port_at: usize) -> Result<(), DropReason> {
        let tun = self.tun.upgrade().ok_or(DropReason::NotServed)?;
        if let Some(packet) = Packet::parse(bytes) {
            self.track(&packet, &self.from_remote, &self.from_guest);
        }
        rewrite_port(offload, bytes, port_at, self.guest_port);
        tun.get_ref().write(&offload.emit(bytes), bytes).map_err(|_| DropReason::TunFailed)
    }

    /// Updates the state for a packet that the guest has sent.
    pub(super) fn track_sent(&self, packet: &Packet) {
        self.track(packet, &self.from_guest, &self.from_remote);
    }

    /// Whether the remote end has all that the guest will ever send.
    pub(super) fn has_delivered(&self) -> bool {
        matches!(self.from_guest.get(), Direction::Closed | Direction::Reset)
    }

    /// Whether both FINs have been acknowledged, or either end has sent a RST.
    pub(super) fn is_closed(&self) -> bool {
        self.has_delivered() && matches!(self.from_remote.get(), Direction::Closed | Direction::Reset)
    }

    /// Whether the guest's SYN has had no answer.
    pub(super) fn is_unanswered(&self) -> bool {
        self.from_remote.get() == Direction::Unanswered
    }

    /// How long ago the last packet passed in either direction.
    pub(super) fn idle_time(&self, now: Time) -> Duration {
        now - self.last_used.get()
    }

    /// Follows a packet that goes in the direction `own`, and acknowledges the `other`.
    fn track(&self, packet: &Packet, own: &Cell<Direction>, other: &Cell<Direction>) {
        self.last_used.set(host::now());
        let Some(tcp) = packet.tcp() else { return };
        let set_both = |own_state, other_state| {
            own.set(own_state);
            other.set(other_state);
        };
        if tcp.rst() {
            return set_both(Direction::Reset, Direction::Reset);
        }
        if tcp.syn() {
            // A new connection may reuse the ports of a closed one.
            return set_both(
                Direction::Open,
                if tcp.ack() { Direction::Open } else { Direction::Unanswered },
            );
        }
        if own.get() == Direction::Reset {
            // Either the RST was not accepted, or this segment draws another.
            set_both(Direction::Open, Direction::Open);
        }
        if tcp.fin() && own.get() == Direction::Open {
            own.set(Direction::Closing(sequence_after_fin(&tcp, packet.segment)));
        }
        if other.get() == Direction::Closing(tcp.acknowledgment_number()) {
            other.set(Direction::Closed);
        }
    }
}

fn sequence_after_fin(tcp: &TcpHeaderSlice, segment: &[u8]) -> u32 {
    let data_size = segment.len() - tcp.slice().len();
    tcp.sequence_number().wrapping_add(data_size as u32 + 1)
}
