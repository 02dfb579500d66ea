//! The way into the packet path for the tasks of the stack's thread.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::outputs::Outputs;
use super::shared::Shared;
use crate::agent::peers::TcpLinks;
use crate::forward::{AddressBook, Arrival, Forwarder};
use crate::os::poller::AsyncPoller;
use crate::os::{host, wiping};
use crate::overlay::Endpoint;
use crate::packet::{Ecn, Offload};
use crate::stack::Wire;

/// The forwarder of the stack's thread, which the stack and the TCP links share.
pub struct MeshWire {
    shared: Arc<Shared>,
    path: RefCell<PacketPath>,
    /// This wakes [`Self::keep_releasing_held`] when there is a new table or a new deadline.
    waker: Arc<Notify>,
}

struct PacketPath {
    forwarder: Forwarder,
    outputs: Outputs,
}

impl MeshWire {
    pub fn new(shared: Arc<Shared>, waker: Arc<Notify>) -> io::Result<Self> {
        let forwarder = shared.new_forwarder();
        let outputs = Outputs::new(shared.clone())?;
        Ok(Self { shared, path: RefCell::new(PacketPath { forwarder, outputs }), waker })
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn tcp_links(&self) -> &TcpLinks {
        &self.shared.tcp_links
    }

    /// Takes a frame that came over a TCP link. The caller flushes after a batch of them.
    pub fn receive(&self, from: Endpoint, frame: &mut [u8]) {
        let PacketPath { forwarder, outputs } = &mut *self.path.borrow_mut();
        let arrival = Arrival { now: host::now(), from, ecn: Ecn::default() };

        let deadline = forwarder.poll_timeout();
        forwarder.inbound_datagram(&self.shared.table.load(), arrival, frame, outputs);
        if forwarder.poll_timeout() != deadline {
            self.waker.notify_one();
        }
    }

    /// Sends or drops the packets that wait for keys or a route, whenever the table changes or one's time is
    /// up.
    pub async fn keep_releasing_held(self: Rc<Self>) {
        loop {
            let wait = self.release_held();
            timeout(wait, self.waker.notified()).await.ok();
            wiping::wipe_stack();
        }
    }

    /// Refills the sockets of the links that are full, whenever one has room.
    pub async fn keep_refilling(self: Rc<Self>) -> io::Result<()> {
        let readiness = AsyncPoller::new(self.path.borrow().outputs.outlets.readiness())?;
        loop {
            let wait = self.path.borrow().outputs.outlets.poll_timeout() - host::now();
            let ready = timeout(wait, readiness.ready()).await;
            let outlets = &mut self.path.borrow_mut().outputs.outlets;
            if let Ok(ready) = ready {
                ready?;
                while outlets.refill() {}
            }
            outlets.handle_timeout(host::now());
        }
    }

    /// Releases what it can, and returns the time until the forwarder's next deadline.
    fn release_held(&self) -> Duration {
        let PacketPath { forwarder, outputs } = &mut *self.path.borrow_mut();
        let table = self.shared.table.load();
        forwarder.release_held(host::now(), &table, outputs);
        forwarder.flush(&table, outputs);
        forwarder.poll_timeout() - host::now()
    }
}

impl Wire for Rc<MeshWire> {
    fn book(&self) -> Arc<AddressBook> {
        self.shared.table.load().book.clone()
    }

    fn send(&self, offload: Offload, packet: &mut [u8]) {
        let PacketPath { forwarder, outputs } = &mut *self.path.borrow_mut();
        let table = self.shared.table.load();
        let now = host::now();
        // The held packets go first, so that this one does not overtake them.
        forwarder.release_held(now, &table, outputs);
        let deadline = forwarder.poll_timeout();
        forwarder.outbound(now, &table, offload, packet, outputs);
        if forwarder.poll_timeout() != deadline {
            self.waker.notify_one();
        }
    }

    fn flush(&self) {
        let PacketPath { forwarder, outputs } = &mut *self.path.borrow_mut();
        forwarder.flush(&self.shared.table.load(), outputs);
    }

    fn give_to_host(&self, offload: Offload, packet: &[u8]) {
        self.path.borrow_mut().outputs.write_to_tun(offload, packet);
    }
}
