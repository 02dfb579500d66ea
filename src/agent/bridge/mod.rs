//! The plain network on real interfaces. One `thread` runs its routers and reads its `ports` (`ingress`); any thread
//! can send a packet out by the `egress` table that it publishes.

mod egress;
mod ingress;
mod ports;
mod report;
mod thread;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::Result;
use arc_swap::ArcSwap;

use self::egress::Egress;
pub use self::ports::{check, doubts, needing_silence};
pub use self::report::Report;
pub use self::thread::Running;
use crate::os::poller::Waker;
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload};

const WAITING_ERRORS: usize = 16;

/// What other threads share with the bridge's.
pub struct Plain {
    egress: ArcSwap<Egress>,
    /// ICMP errors for members, which that thread sends: the one that found the fault is in the middle of a batch.
    errors: SyncSender<Vec<u8>>,
    waker: Waker,
    has_network_changed: AtomicBool,
    is_stopping: AtomicBool,
}

impl Plain {
    pub fn new() -> Result<(Self, Receiver<Vec<u8>>)> {
        let ((errors, inbox), (egress, has_network_changed, is_stopping)) =
            (sync_channel(WAITING_ERRORS), Default::default());
        Ok((Self { egress, errors, waker: Waker::new()?, has_network_changed, is_stopping }, inbox))
    }

    pub fn wake(&self) {
        self.waker.wake();
    }

    pub fn handle_network_change(&self) {
        self.has_network_changed.store(true, Relaxed);
        self.wake();
    }

    /// Whether `address` is that of one of the interfaces.
    pub fn is_own(&self, address: std::net::IpAddr) -> bool {
        self.egress.load().port(address).is_some()
    }

    /// Sends a packet from the mesh. `own` is this node's address there, if the packet is not from it.
    pub fn send(
        &self,
        offload: Offload,
        header: &IpHeader,
        packet: &[u8],
        own: Option<std::net::IpAddr>,
        scratch: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        self.egress.load().send(offload, packet, own.is_some(), scratch).map_err(|refusal| {
            if let Some(error) = refusal.error_from(own.unwrap_or(header.destination), header, packet) {
                self.errors.try_send(error).ok();
                self.wake();
            }
            refusal.reason
        })
    }
}
