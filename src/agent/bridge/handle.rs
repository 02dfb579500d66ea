//! The state that the bridge's thread shares with the packet threads and the control plane.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use arc_swap::ArcSwap;

use super::egress::{Egress, Origin};
use crate::os::poller::Waker;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};

/// This many ICMP errors can wait for the bridge's thread. Further ones are dropped.
const ICMP_ERROR_BACKLOG: usize = 16;

/// Lets any thread send to the plain network, and signal the bridge's thread.
pub struct BridgeHandle {
    egress: ArcSwap<Egress>,
    /// The bridge's thread sends these ICMP errors to members, since the thread that made one is within a
    /// batch.
    icmp_errors: SyncSender<Vec<u8>>,
    waker: Waker,
    has_network_changed: AtomicBool,
    is_stopping: AtomicBool,
}

impl BridgeHandle {
    /// Also returns the queue of ICMP errors, which is for the bridge's thread.
    pub fn new() -> io::Result<(Arc<Self>, Receiver<Vec<u8>>)> {
        let (icmp_errors, error_receiver) = sync_channel(ICMP_ERROR_BACKLOG);
        let handle = Self {
            egress: ArcSwap::default(),
            icmp_errors,
            waker: Waker::new()?,
            has_network_changed: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
        };
        Ok((Arc::new(handle), error_receiver))
    }

    /// Has the bridge's thread take a turn, in which it looks at the table again.
    pub fn wake(&self) {
        self.waker.wake();
    }

    /// Whether `address` is that of one of the bridge's interfaces.
    pub fn is_interface_address(&self, address: IpAddr) -> bool {
        self.egress.load().port(address).is_some()
    }

    /// Sends a packet from the mesh to the plain network, or has an ICMP error sent back.
    ///
    /// For another member's packet, `forwarding_as` is this node's mesh address, from which such an error
    /// comes.
    pub fn send(
        &self,
        offload: Offload,
        header: &IpHeader,
        packet: &[u8],
        forwarding_as: Option<IpAddr>,
        scratch: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        let origin = if forwarding_as.is_some() { Origin::Forwarded } else { Origin::Local };
        let Err(refusal) = self.egress.load().send(offload, packet, origin, scratch) else { return Ok(()) };
        if let Some(error) = refusal.icmp_error(forwarding_as.unwrap_or(header.destination), header, packet) {
            self.icmp_errors.try_send(error).ok();
            self.wake();
        }
        Err(refusal.reason)
    }

    pub(super) fn waker(&self) -> &Waker {
        &self.waker
    }

    pub(super) fn egress(&self) -> Arc<Egress> {
        self.egress.load_full()
    }

    pub(super) fn publish(&self, egress: Egress) {
        self.egress.store(egress.into());
    }

    /// Has the bridge's thread look at its interfaces again.
    pub(super) fn signal_network_change(&self) {
        self.has_network_changed.store(true, Relaxed);
        self.wake();
    }

    /// Returns whether a change of network has been signalled since the last call.
    pub(super) fn take_network_change(&self) -> bool {
        self.has_network_changed.swap(false, Relaxed)
    }

    pub(super) fn signal_stop(&self) {
        self.is_stopping.store(true, Relaxed);
        self.wake();
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }
}
