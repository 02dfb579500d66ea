//! The table of the stack's flows. It enforces their limits, and picks the ports of those that start here.
//!
//! An open connection stays for as long as its [`Lease`] lives. A flow that has no end of its own, such as
//! UDP's, belongs to the table: it ends when it has been idle, or sooner if a new flow needs its place.

mod entries;

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;
use tracing::warn;

use self::entries::{Entries, Initiator};
use super::egress::Egress;
use super::guest::GuestFlow;
use super::packet::{FlowKey, Packet};
use super::ports::{EPHEMERAL_PORTS, EXIT_DNS_PORT, TCP_PORTS_WITHOUT_TUN};
use super::{Protocol, Switch};
use crate::os::{host, memory, process, socket_options};
use crate::overlay::DropReason;
use crate::tcp::TimeWait;
use crate::trust::NodeId;

/// This many datagrams can wait for one flow's task.
pub const DATAGRAM_BACKLOG: usize = 128;
const MAX_FLOWS: usize = 32_768;
/// Most flows hold a descriptor. They leave one in this many of the process's to the rest of the node.
const SPARE_DESCRIPTORS_DIVISOR: usize = 8;
/// Under a low limit they leave this many, or half. The node has about thirty of its own, and a flow that
/// has given way keeps its descriptor until its task has run.
const MIN_SPARE_DESCRIPTORS: usize = 128;
/// Each time this many flows have ended, freed memory goes back to the system.
const FLOWS_PER_HEAP_TRIM: usize = 256;
/// Idle flows are looked for at this interval, while there are any that can expire.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A part of the stack at which a flow ends.
pub trait Socket {
    /// Takes a packet of the flow, or an ICMP error about it. It was parsed from `bytes`.
    fn handle_packet(&self, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason>;

    /// Tells the remote end, if it can be told, that the node is stopping. Returns whether it has.
    fn reset(&self) -> bool {
        false
    }
}

/// What takes the packets of a flow.
#[derive(Clone)]
pub enum Handler {
    /// Packets are ignored, as retransmissions of a SYN or a DNS query whose answer is under way.
    Pending,
    Socket(Rc<dyn Socket>),
    TimeWait(Rc<TimeWait>),
    Guest(Rc<GuestFlow>),
}

struct Flow {
    handler: Handler,
    /// This socket is only kept open; see `FlowTable::discarding_socket_for`.
    _discarding_socket: Option<socket2::Socket>,
}

/// The flows of the stack.
pub struct FlowTable {
    entries: RefCell<Entries<Flow>>,
    max_flows: usize,
    is_closed: Cell<bool>,
    flows_per_member: usize,
    /// How many flows have ended so far.
    ended: Cell<usize>,
    has_expiring_flow: Notify,
    egress: Rc<Egress>,
    switch: Arc<Switch>,
}

impl FlowTable {
    pub fn new(flows_per_member: usize, egress: Rc<Egress>, switch: Arc<Switch>) -> Self {
        let descriptors = process::descriptor_limit().saturating_sub(process::lowest_free_descriptor());
        let spare = (descriptors / SPARE_DESCRIPTORS_DIVISOR).max(MIN_SPARE_DESCRIPTORS).min(descriptors / 2);
        Self {
            entries: RefCell::new(Entries::new()),
            max_flows: MAX_FLOWS.min(descriptors - spare),
            is_closed: Cell::new(false),
            flows_per_member,
            ended: Cell::new(0),
            has_expiring_flow: Notify::new(),
            egress,
            switch,
        }
    }

    /// Returns the handler of the flow that a packet with `key` belongs to, and counts the flow as used.
    /// It is a clone, so that the table is not borrowed while the handler runs.
    pub fn handler(&self, key: FlowKey) -> Option<Handler> {
        let mut entries = self.entries.borrow_mut();
        let now = host::now();
        let candidates = [key, key.with_any_remote_port(), key.with_any_local_port()];
        candidates.iter().find_map(|key| Some(entries.get_for_use(now, key)?.handler.clone()))
    }

    /// Counts the flow with exactly this key as used, and returns whether there is one.
    pub fn refresh(&self, key: FlowKey) -> bool {
        self.entries.borrow_mut().get_for_use(host::now(), &key).is_some()
    }

    /// Has a flow that belongs to the table stay for at least `timeout` after each use.
    pub fn let_expire(&self, key: FlowKey, timeout: Duration) {
        self.entries.borrow_mut().let_expire(host::now(), &key, timeout);
        self.has_expiring_flow.notify_one();
    }

    /// Adds a flow that `member` has started.
    pub fn admit(
        self: &Rc<Self>,
        key: FlowKey,
        member: NodeId,
        handler: Handler,
    ) -> Result<Lease, DropReason> {
        let initiator = Initiator::Member(member);
        if self.entries.borrow().count_of(initiator) >= self.flows_per_member {
            let idlest = self.entries.borrow().idlest_of(initiator);
            let Some(idlest) = idlest else {
                warn!(
                    "refusing a flow from {}, which has {} open; raise `announce.flows_per_member`",
                    key.remote.ip(),
                    self.flows_per_member
                );
                return Err(DropReason::OverLimit);
            };
            self.remove(idlest);
        }
        self.insert(key, initiator, Flow { handler, _discarding_socket: None })
    }

    /// Picks a random port for a flow from this node's address `own` to `remote`.
    pub fn free_key(
        &self,
        protocol: Protocol,
        own: IpAddr,
        remote: SocketAddr,
    ) -> Result<FlowKey, DropReason> {
        let key_of = |port| FlowKey { protocol, local: SocketAddr::new(own, port), remote };
        let is_free = |key: &FlowKey| {
            let entries = self.entries.borrow();
            // A UDP port serves one socket, whomever that talks to.
            let is_shut_out = protocol == Protocol::Udp && entries.is_udp_port_used(key.local.port());
            !is_shut_out && entries.get(key).is_none_or(|flow| matches!(flow.handler, Handler::TimeWait(_)))
        };
        if let Some(key) = self.ports_from_random_start(protocol).map(key_of).find(is_free) {
            return Ok(key);
        }
        // Open connections never give way, so TCP has nothing to gain here.
        let idlest =
            || self.entries.borrow().idlest_of(Initiator::ThisNode).filter(|_| protocol != Protocol::Tcp);
        while let Some(idlest) = idlest() {
            self.remove(idlest);
            let key = key_of(idlest.local.port());
            if idlest.protocol == protocol && is_free(&key) {
                return Ok(key);
            }
        }
        warn!("refusing a flow to {remote}, because every port is in use");
        Err(DropReason::OverLimit)
    }

    /// Adds a flow that starts at this node, from the port of a key that `free_key` has returned.
    pub fn originate(self: &Rc<Self>, key: FlowKey, handler: Handler) -> Result<Lease, DropReason> {
        // Only a connection in TIME-WAIT can have the same key.
        self.remove(key);
        let flow = Flow { handler, _discarding_socket: self.discarding_socket_for(key) };
        let lease = self.insert(key, Initiator::ThisNode, flow)?;
        self.switch.claim_port(key.local.port());
        Ok(lease)
    }

    /// Adds a flow to `remote` from a random port, for a caller that reports errors as a socket would.
    pub fn connect(
        self: &Rc<Self>,
        protocol: Protocol,
        remote: SocketAddr,
        handler: Handler,
    ) -> io::Result<Lease> {
        let own = self.egress.own_address_for(remote.ip()).ok_or(io::ErrorKind::NetworkUnreachable)?;
        self.free_key(protocol, own, remote).and_then(|key| self.originate(key, handler)).map_err(|reason| {
            self.egress.count(reason);
            io::Error::other("too many connections")
        })
    }

    /// Lets `handler` have the answers to a datagram that this node sends with `key`, for at least `timeout`.
    /// They may come from any port at that address (RFC 4787 section 5).
    pub fn expect_answers(
        self: &Rc<Self>,
        key: FlowKey,
        handler: Handler,
        timeout: Duration,
    ) -> Result<(), DropReason> {
        let key = key.with_any_remote_port();
        if !self.refresh(key) {
            self.originate(key, handler)?.keep_until_idle(timeout);
        }
        Ok(())
    }

    /// Ends a flow that belongs to the table.
    pub fn remove(&self, key: FlowKey) {
        let Some(entry) = self.entries.borrow_mut().remove(&key) else { return };
        if entry.initiator == Initiator::ThisNode {
            self.switch.release_port(key.local.port());
        }
        self.ended.set(self.ended.get() + 1);
        if self.ended.get().is_multiple_of(FLOWS_PER_HEAP_TRIM) {
            memory::trim_heap();
        }
    }

    /// Refuses all new flows from now on, and returns the sockets of those that there are.
    pub fn close(&self) -> Vec<Rc<dyn Socket>> {
        self.is_closed.set(true);
        let socket_of = |flow: &Flow| match &flow.handler {
            Handler::Socket(socket) => Some(socket.clone()),
            _ => None,
        };
        self.entries.borrow().values().filter_map(socket_of).collect()
    }

    /// Removes idle flows, for ever.
    pub async fn keep_sweeping(self: Rc<Self>) {
        loop {
            if self.entries.borrow().idlest().is_none() {
                self.has_expiring_flow.notified().await;
            }
            sleep(SWEEP_INTERVAL).await;
            let expired = self.entries.borrow().expired(host::now());
            expired.into_iter().for_each(|key| self.remove(key));
        }
    }

    fn insert(self: &Rc<Self>, key: FlowKey, initiator: Initiator, flow: Flow) -> Result<Lease, DropReason> {
        let max_flows = self.max_flows;
        if self.is_closed.get() {
            return Err(DropReason::NotServed);
        }
        if self.entries.borrow().len() >= max_flows {
            let idlest = self.entries.borrow().idlest();
            let Some(idlest) = idlest else {
                warn!("refusing a flow, because this node has {max_flows} open, which is its limit");
                return Err(DropReason::OverLimit);
            };
            self.remove(idlest);
        }
        self.entries.borrow_mut().insert(key, initiator, flow);
        Ok(Lease { table: self.clone(), key, idle_timeout: None })
    }

    /// Yields each port that a flow may start from, once (RFC 6056 section 3.3.1).
    fn ports_from_random_start(&self, protocol: Protocol) -> impl Iterator<Item = u16> + use<> {
        let has_all_ports = protocol == Protocol::Tcp && !self.switch.has_tun();
        let ports = if has_all_ports { TCP_PORTS_WITHOUT_TUN } else { EPHEMERAL_PORTS };
        let count = ports.len();
        let start = usize::from(u16::from_ne_bytes(host::random())) % count;
        ports.cycle().skip(start).take(count).filter(|&port| port != EXIT_DNS_PORT)
    }

    /// Answers from a plain network come in by a real interface, where the kernel sees them too. It would
    /// refuse them with a RST or an ICMP error unless some socket had their port.
    fn discarding_socket_for(&self, key: FlowKey) -> Option<socket2::Socket> {
        let kernel_sees_answers = self.switch.has_tun()
            && key.protocol != Protocol::Echo
            && self.egress.book().bridges(key.remote.ip());
        if !kernel_sees_answers {
            return None;
        }
        if key.protocol == Protocol::Tcp {
            socket_options::discarding_tcp_socket(key.local).ok()
        } else {
            socket_options::discarding_udp_socket(key.local).ok()
        }
    }
}

/// A flow's place in the table, which is given up when this is dropped.
pub struct Lease {
    table: Rc<FlowTable>,
    key: FlowKey,
    /// With this, the flow outlasts the lease.
    idle_timeout: Option<Duration>,
}

impl Lease {
    pub fn key(&self) -> FlowKey {
        self.key
    }

    /// Whether the node is stopping, so that the flow must not open.
    pub fn is_too_late(&self) -> bool {
        self.table.is_closed.get()
    }

    /// Has the flow's packets go to `handler` from now on.
    pub fn set_handler(&self, handler: Handler) {
        if let Some(flow) = self.table.entries.borrow_mut().get_for_use(host::now(), &self.key) {
            flow.handler = handler;
        }
    }

    /// Leaves the flow to the table, which keeps it until it has been idle for `timeout` or must give way.
    pub fn keep_until_idle(mut self, timeout: Duration) {
        self.idle_timeout = Some(timeout);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        match self.idle_timeout {
            Some(timeout) => self.table.let_expire(self.key, timeout),
            None => self.table.remove(self.key),
        }
    }
}
