//! One thread's sending of data by UDP, which never waits for a link.
//!
//! The links that keep up share a common socket with a small send buffer. The kernel charges a datagram to
//! its socket until it has left the host, so that buffer fills only when some link does. That link then gets
//! an [`Outlet`] with a socket of its own.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex};

use tracing::debug;

use super::outlet::{Outlet, SharedOutlet};
use super::sender::Sender;
use super::shared::Shared;
use super::underlay::{SocketId, Underlay};
use crate::forward::queue::SlowStart;
use crate::forward::{Class, FlowBucket, MAX_RUNS, Run};
use crate::os::host;
use crate::os::poller::Poller;
use crate::overlay::{DropReason, Endpoint};
use crate::sync::lock;
use crate::time::Time;

/// Whose datagrams an outlet takes.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Link(Endpoint),
    /// No socket was left, so the common one has a queue, which all further links share.
    AllOthers,
}

/// This thread's hold on an outlet.
struct Entry {
    owner: Owner,
    outlet: SharedOutlet,
    /// The poller reports the outlet's socket by this number.
    key: u64,
    /// Whether this thread has blocked the outlet, and so refills it until it is empty.
    is_refilling: bool,
    /// The outlet does not expire before this.
    expires: Time,
}

pub struct Outlets {
    shared: Arc<Shared>,
    sender: Sender,
    /// The index of the sender that the links without an outlet share.
    common: usize,
    /// Where the common socket sent to last. If it is full now, that send has most likely filled it.
    last_on_common: Option<Endpoint>,
    slow_start: SlowStart,
    unsent: VecDeque<Run>,
    entries: Vec<Entry>,
    /// This watches the sockets of the outlets that are blocked.
    poller: Poller,
}

impl Outlets {
    pub fn new(shared: Arc<Shared>) -> io::Result<Self> {
        Ok(Self {
            sender: Sender::new(shared.underlay.clone(), shared.counters.clone()),
            common: shared.underlay.take_sender().ok_or(io::ErrorKind::ResourceBusy)?,
            last_on_common: None,
            slow_start: SlowStart::new(),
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
            Some(position) => lock(&self.entries[position].outlet).classify(flow),
            None => Ok(Class::Unsorted),
        }
    }

    /// Sends or queues the `runs` of `buffer`.
    pub fn send(&mut self, buffer: &[u8], mut runs: &[Run]) {
        while let Some(Run { endpoint, .. }) = runs.first() {
            let position = self.position(endpoint);
            let goes_along = |run: &&Run| {
                run.endpoint.spare_port == endpoint.spare_port && self.position(&run.endpoint) == position
            };
            let (group, rest) = runs.split_at(runs.iter().take_while(goes_along).count());
            runs = rest;
            match (position, endpoint.spare_port) {
                (Some(position), _) => self.send_by_outlet(position, buffer, group),
                (None, Some(port)) => self.send_on_spare_port(port, buffer, group),
                (None, None) => self.send_on_common(buffer, group),
            }
        }
    }

    /// Returns a source that is readable while an outlet can be refilled.
    pub fn readiness(&self) -> &Poller {
        &self.poller
    }

    /// Refills the sockets that have become writable. Call it when [`Self::readiness`] is readable.
    /// Returns whether there were any, in which case there may be more.
    pub fn refill(&mut self) -> bool {
        let mut has_found_any = false;
        for key in self.poller.ready_keys() {
            has_found_any = true;
            let now = host::now();
            for entry in self.entries.iter_mut().filter(|entry| entry.key == key && entry.is_refilling) {
                let mut outlet = lock(&entry.outlet);
                let Some(socket) = self.shared.underlay.socket(outlet.socket()) else { continue };
                outlet.refill(now, &socket, &mut self.sender);
                entry.is_refilling = outlet.is_blocked();
                if entry.is_refilling {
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

    /// Lets go of the outlets that have not been needed lately.
    pub fn handle_timeout(&mut self, now: Time) {
        for entry in self.entries.iter_mut().filter(|entry| entry.expires <= now) {
            entry.expires = lock(&entry.outlet).expires();
        }
        self.entries.retain(|entry| now < entry.expires);
    }

    #[inline]
    fn position(&self, endpoint: &Endpoint) -> Option<usize> {
        let owned_by = |owner| self.entries.iter().position(|entry| entry.owner == owner);
        owned_by(Owner::Link(*endpoint))
            .or_else(|| owned_by(Owner::AllOthers).filter(|_| endpoint.spare_port.is_none()))
    }

    /// Adds `runs` to `unsent`, in the bursts that suit links without an outlet.
    fn prepare(&mut self, runs: &[Run]) {
        for run in runs {
            let burst = self.slow_start.burst_bytes(host::now, run.endpoint.remote, run.bytes.len());
            self.sender.prepare(std::slice::from_ref(run), burst, &mut self.unsent);
        }
    }

    fn send_on_common(&mut self, buffer: &[u8], runs: &[Run]) {
        self.prepare(runs);
        let sent =
            self.sender.send(&self.shared.underlay.port.senders[self.common], buffer, &mut self.unsent);
        self.last_on_common = sent.last_endpoint.or(self.last_on_common);
        if self.unsent.is_empty() && !sent.has_overflowed {
            return;
        }
        let full_link = self.last_on_common.take().unwrap_or(runs[0].endpoint);

        debug!(endpoint = %full_link, "link is full, and gets a queue");
        // The full socket is left to drain. If another link has filled most of it, none then waits behind
        // that.
        let (common, mut own) = self.shared.underlay.exchange_sender(self.common);
        self.common = common;

        let is_open = self.open(full_link, |_| own.take().map(SocketId::Sender));
        // Another thread may have had an outlet for the link already.
        own.into_iter().for_each(|unused| self.shared.underlay.return_sender(unused));
        if !is_open {
            let outlet = self.new_outlet(SocketId::Common(common));
            self.hold(Owner::AllOthers, Arc::new(Mutex::new(outlet)));
        }
        let unsent = Vec::from_iter(self.unsent.drain(..));
        self.send(buffer, &unsent);
    }

    /// A spare port has only one socket, so a link that fills it gets an outlet on that.
    fn send_on_spare_port(&mut self, port: u16, buffer: &[u8], runs: &[Run]) {
        let Some(socket) = self.shared.underlay.spare_ports.get(port) else {
            return self.count_as_lost(runs);
        };
        self.prepare(runs);
        let sent = self.sender.send(&socket, buffer, &mut self.unsent);
        if self.unsent.is_empty() && !sent.has_overflowed {
            return;
        }
        let unsent = Vec::from_iter(self.unsent.drain(..));
        let full_link = unsent.first().unwrap_or(&runs[0]).endpoint;
        debug!(endpoint = %full_link, "link is full, and gets a queue");
        if self.open(full_link, |_| Some(SocketId::SparePort(port))) {
            self.send(buffer, &unsent);
        } else {
            self.count_as_lost(&unsent);
        }
    }

    fn send_by_outlet(&mut self, position: usize, buffer: &[u8], runs: &[Run]) {
        let entry = &mut self.entries[position];
        let mut outlet = lock(&entry.outlet);
        let Some(socket) = self.shared.underlay.socket(outlet.socket()) else {
            drop(outlet);
            return self.count_as_lost(runs);
        };
        if outlet.send(host::now(), &socket, buffer, runs, &mut self.sender) {
            entry.is_refilling = true;
            self.poller.watch_writable_once(&socket, entry.key).ok();
        }
        // Nothing of this thread's waits in the queue now, so changing over reorders nothing.
        let should_part = outlet.is_fast() && !outlet.is_blocked() && Arc::strong_count(&entry.outlet) > 1;
        if should_part
            && let Owner::Link(endpoint) = entry.owner
            && endpoint.spare_port.is_none()
            && let Some(index) = self.shared.underlay.take_sender()
        {
            let own = outlet.fork(host::now(), SocketId::Sender(index));
            drop(outlet);
            let own = self.shared.full_links.add(endpoint, own);
            self.entries.remove(position);
            self.hold(Owner::Link(endpoint), own);
        }
    }

    /// Takes hold of the outlet that threads share for `endpoint`, or else of a new one on the socket that
    /// `take_socket` gives. Returns whether it has.
    fn open(&mut self, endpoint: Endpoint, take_socket: impl FnOnce(&Underlay) -> Option<SocketId>) -> bool {
        let open = || take_socket(&self.shared.underlay).map(|socket| self.new_outlet(socket));
        let outlet = self.shared.full_links.join_or_open(host::now(), endpoint, open);
        outlet.is_some_and(|outlet| self.hold(Owner::Link(endpoint), outlet))
    }

    fn new_outlet(&self, socket: SocketId) -> Outlet {
        Outlet::new(host::now(), self.shared.underlay.clone(), self.shared.counters.clone(), socket)
    }

    /// Adds an entry and returns true, unless the outlet's socket has been closed.
    fn hold(&mut self, owner: Owner, outlet: SharedOutlet) -> bool {
        let Some(socket) = self.shared.underlay.socket(lock(&outlet).socket()) else { return false };
        let key = socket.id();
        let expires = lock(&outlet).expires();
        self.entries.push(Entry { owner, outlet, key, is_refilling: false, expires });
        // This wakes the thread once, so that it learns of the new deadline.
        self.poller.watch_writable_once(&socket, key).ok();
        true
    }

    fn count_as_lost(&self, runs: &[Run]) {
        self.shared
            .counters
            .add(DropReason::SendFailed, runs.iter().map(Run::datagrams).sum::<usize>() as u64);
    }
}
