//! One thread's sending of data by UDP, which never waits for a link.
//!
//! The links that keep up share a common socket with a small send buffer. The kernel charges a datagram to its
//! socket until it has left the host, so that buffer fills only when some link does. That link then gets an
//! [`Outlet`] with a socket of its own.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::outlet::Outlet;
use super::sender::Sender;
use super::shared::Shared;
use super::underlay::SocketId;
use crate::forward::{Class, FlowBucket, MAX_RUN_BYTES, MAX_RUNS, Run};
use crate::os::host;
use crate::os::poller::Poller;
use crate::overlay::{DropReason, Endpoint};
use crate::time::Time;

/// A link gives its outlet up once it has not been refilled for this long: it keeps up again, or it is stuck.
const OUTLET_LIFETIME: Duration = Duration::from_secs(10);

/// Whose datagrams an outlet takes.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Link(Endpoint),
    /// No socket was left, so the common one has a queue, which all further links share.
    AllOthers,
}

struct Entry {
    owner: Owner,
    socket: SocketId,
    /// The poller reports the socket by this number.
    key: u64,
    expires: Time,
    outlet: Outlet,
}

pub struct Outlets {
    shared: Arc<Shared>,
    sender: Sender,
    /// The index of the sender that the links without an outlet share.
    common: usize,
    /// Where the common socket sent to last. If it is full now, that send has most likely filled it.
    last_on_common: Option<Endpoint>,
    unsent: VecDeque<Run>,
    entries: Vec<Entry>,
    /// This watches the sockets of the outlets that are blocked.
    poller: Poller,
}

impl Outlets {
    pub fn new(shared: Arc<Shared>) -> io::Result<Self> {
        Ok(Self {
            sender: Sender::new(shared.clone()),
            common: shared.underlay.take_sender().ok_or(io::ErrorKind::ResourceBusy)?,
            last_on_common: None,
            unsent: VecDeque::with_capacity(2 * MAX_RUNS),
            entries: Vec::new(),
            poller: Poller::new()?,
            shared,
        })
    }

    /// Returns how a datagram of `flow` for `endpoint` would have to wait.
    #[inline]
    pub fn classify(&self, endpoint: &Endpoint, flow: FlowBucket) -> Result<Class, DropReason> {
        match self.position(endpoint) {
            Some(position) => self.entries[position].outlet.classify(flow),
            None => Ok(Class::Unsorted),
        }
    }

    /// Sends or queues the `runs` of `buffer`.
    pub fn send(&mut self, buffer: &[u8], mut runs: &[Run]) {
        while let Some(Run { endpoint, .. }) = runs.first() {
            if let Some(port) = endpoint.spare_port
                && self.position(endpoint).is_none()
            {
                self.open(Owner::Link(*endpoint), SocketId::SparePort(port));
            }
            let position = self.position(endpoint);
            let goes_along = |run: &&Run| {
                run.endpoint.spare_port == endpoint.spare_port && self.position(&run.endpoint) == position
            };
            let (group, rest) = runs.split_at(runs.iter().take_while(goes_along).count());
            runs = rest;
            match position {
                Some(position) => self.send_by_outlet(position, buffer, group),
                None if endpoint.spare_port.is_some() => self.count_as_lost(group),
                None => self.send_on_common(buffer, group),
            }
        }
    }

    /// Refills the sockets that have become writable. Call it when this type's descriptor is readable.
    /// Returns whether there were any, in which case there may be more.
    pub fn refill(&mut self) -> bool {
        let mut has_found_any = false;
        for key in self.poller.ready_keys() {
            has_found_any = true;
            let now = host::now();
            for entry in self.entries.iter_mut().filter(|entry| entry.key == key) {
                let Some(socket) = self.shared.underlay.socket(entry.socket) else { continue };
                entry.expires = now + OUTLET_LIFETIME;
                entry.outlet.refill(now, &socket, &mut self.sender);
                if entry.outlet.is_blocked() {
                    self.poller.watch_writable_once(&socket, key).ok();
                }
            }
        }
        has_found_any
    }

    /// The time at which `handle_timeout` is due.
    pub fn poll_timeout(&self) -> Time {
        self.entries.iter().map(|entry| entry.expires).min().unwrap_or(Time::NEVER)
    }

    /// Closes the outlets that have not been needed lately.
    pub fn handle_timeout(&mut self, now: Time) {
        let underlay = &self.shared.underlay;
        for entry in self.entries.extract_if(.., |entry| entry.expires <= now) {
            self.shared.counters.add(DropReason::SendFailed, entry.outlet.waiting_datagrams() as u64);
            match (entry.owner, entry.socket) {
                (_, SocketId::SparePort(_)) => {}
                (Owner::Link(_), SocketId::Sender(index)) => underlay.return_sender(index),
                (Owner::AllOthers, SocketId::Sender(index)) => underlay.reset_sender(index),
            }
        }
    }

    #[inline]
    fn position(&self, endpoint: &Endpoint) -> Option<usize> {
        let owned_by = |owner| self.entries.iter().position(|entry| entry.owner == owner);
        owned_by(Owner::Link(*endpoint))
            .or_else(|| owned_by(Owner::AllOthers).filter(|_| endpoint.spare_port.is_none()))
    }

    fn send_on_common(&mut self, buffer: &[u8], runs: &[Run]) {
        self.sender.prepare(runs, MAX_RUN_BYTES, &mut self.unsent);
        let sent =
            self.sender.send(&self.shared.underlay.port.senders[self.common], buffer, &mut self.unsent);
        self.last_on_common = sent.last_endpoint.or(self.last_on_common);
        if self.unsent.is_empty() && !sent.has_overflowed {
            return;
        }
        let full_link = self.last_on_common.take().unwrap_or(runs[0].endpoint);

        debug!(endpoint = %full_link, "link is full, and gets a queue");
        // The full socket is left to drain. If another link has filled most of it, none then waits behind that.
        let (common, own) = self.shared.underlay.exchange_sender(self.common);
        self.common = common;
        match own {
            Some(own) => self.open(Owner::Link(full_link), SocketId::Sender(own)),
            None => self.open(Owner::AllOthers, SocketId::Sender(common)),
        }
        let unsent = Vec::from_iter(self.unsent.drain(..));
        self.send(buffer, &unsent);
    }

    fn send_by_outlet(&mut self, position: usize, buffer: &[u8], runs: &[Run]) {
        let entry = &mut self.entries[position];
        let Some(socket) = self.shared.underlay.socket(entry.socket) else { return self.count_as_lost(runs) };
        let was_blocked = entry.outlet.is_blocked();
        let now = host::now();
        entry.outlet.send(now, &socket, buffer, runs, &mut self.sender);
        if entry.outlet.is_blocked() && !was_blocked {
            entry.expires = now + OUTLET_LIFETIME;
            self.poller.watch_writable_once(&socket, entry.key).ok();
        }
    }

    /// Opens an outlet, unless its socket has been closed.
    fn open(&mut self, owner: Owner, id: SocketId) {
        let Some(socket) = self.shared.underlay.socket(id) else { return };
        let now = host::now();
        let outlet = Outlet::new(now, &socket, self.shared.counters.clone());
        let key = socket.as_fd().as_raw_fd() as u64;
        self.entries.push(Entry { owner, socket: id, key, expires: now + OUTLET_LIFETIME, outlet });
        // The thread must wake once, to learn of the new deadline.
        self.poller.watch_writable_once(&socket, key).ok();
    }

    fn count_as_lost(&self, runs: &[Run]) {
        self.shared
            .counters
            .add(DropReason::SendFailed, runs.iter().map(Run::datagrams).sum::<usize>() as u64);
    }
}

/// The descriptor is readable while an outlet can be refilled.
impl AsFd for Outlets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}
