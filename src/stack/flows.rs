//! The table of the stack's flows. It enforces their limits, and picks the ports of those that start here.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::egress::Egress;
use super::guest::GuestFlow;
use super::packet::FlowKey;
use super::ports::{EPHEMERAL_PORTS, EXIT_DNS_PORT};
use super::tcp::Connection;
use super::{Protocol, Switch};
use crate::os::{host, memory, packet_socket};
use crate::overlay::{Counters, DropReason};
use crate::trust::NodeId;

/// This many datagrams can wait for one flow's task.
pub const DATAGRAM_BACKLOG: usize = 128;
const MAX_FLOWS: usize = 32_768;
/// Each time this many flows have ended, freed memory goes back to the system.
const FLOWS_PER_HEAP_TRIM: usize = 256;

/// What takes the packets of a flow.
#[derive(Clone)]
pub enum Handler {
    /// Packets are ignored, as retransmissions of a SYN or a DNS query whose answer is under way.
    Pending,
    Tcp(Rc<RefCell<Connection>>),
    /// A UDP flow that started here gets each datagram's payload, or the error that ICMP reported.
    Udp(mpsc::Sender<io::Result<Vec<u8>>>),
    /// A member's UDP or echo flow through the gateway gets each packet whole.
    Nat(mpsc::Sender<Vec<u8>>),
    Guest(Rc<GuestFlow>),
}

/// The flows of the stack. Each stays in the table for as long as its [`Lease`] lives.
pub struct FlowTable {
    entries: RefCell<Entries>,
    flows_per_member: usize,
    egress: Rc<Egress>,
    switch: Arc<Switch>,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct Entries {
    handlers: HashMap<FlowKey, Handler>,
    /// How many of the flows each member has started.
    count_by_member: HashMap<NodeId, usize>,
    /// How many flows have ended so far.
    ended: usize,
}

/// Who started a flow.
#[derive(Clone, Copy)]
enum Initiator {
    ThisNode,
    Member(NodeId),
}

impl FlowTable {
    pub fn new(
        flows_per_member: usize,
        egress: Rc<Egress>,
        switch: Arc<Switch>,
        counters: Arc<Counters>,
    ) -> Self {
        Self { entries: RefCell::default(), flows_per_member, egress, switch, counters }
    }

    /// Returns a clone of the flow's handler, so that the table is not borrowed while the handler runs.
    pub fn handler(&self, key: &FlowKey) -> Option<Handler> {
        self.entries.borrow().handlers.get(key).cloned()
    }

    /// Adds a flow that `member` has started.
    pub fn admit(
        self: &Rc<Self>,
        key: FlowKey,
        member: NodeId,
        handler: Handler,
    ) -> Result<Lease, DropReason> {
        let mut entries = self.entries.borrow_mut();
        let count = entries.count_by_member.get(&member).copied().unwrap_or(0);
        if entries.handlers.len() >= MAX_FLOWS || count >= self.flows_per_member {
            return Err(DropReason::OverLimit);
        }
        entries.count_by_member.insert(member, count + 1);
        entries.handlers.insert(key, handler);
        Ok(Lease { table: self.clone(), key, initiator: Initiator::Member(member), _discarding_socket: None })
    }

    /// Adds a flow to `remote` from a random port, at this node's first address of the same family.
    pub fn originate(
        self: &Rc<Self>,
        protocol: Protocol,
        remote: SocketAddr,
        handler: Handler,
    ) -> io::Result<Lease> {
        let own = self.egress.book().own.addresses().find(|own| own.is_ipv4() == remote.is_ipv4());
        self.originate_from(own.ok_or(io::ErrorKind::NetworkUnreachable)?, protocol, remote, handler)
    }

    /// Adds a flow to `remote` from a random port at this node's address `own`.
    pub fn originate_from(
        self: &Rc<Self>,
        own: IpAddr,
        protocol: Protocol,
        remote: SocketAddr,
        handler: Handler,
    ) -> io::Result<Lease> {
        let handlers = &mut self.entries.borrow_mut().handlers;
        let free_key = ports_from_random_start()
            .map(|port| FlowKey { protocol, local: SocketAddr::new(own, port), remote })
            .find(|key| !handlers.contains_key(key));
        let Some(key) = free_key.filter(|_| handlers.len() < MAX_FLOWS) else {
            self.counters.count(DropReason::OverLimit);
            return Err(io::Error::other("too many connections"));
        };
        handlers.insert(key, handler);
        self.switch.claim_port(key.local.port());
        let discarding_socket = self.discarding_socket_for(key);
        Ok(Lease {
            table: self.clone(),
            key,
            initiator: Initiator::ThisNode,
            _discarding_socket: discarding_socket,
        })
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
            packet_socket::discarding_tcp_socket(key.local).ok()
        } else {
            packet_socket::discarding_udp_socket(key.local).ok()
        }
    }

    fn remove(&self, key: FlowKey, initiator: Initiator) {
        let mut entries = self.entries.borrow_mut();
        entries.handlers.remove(&key);
        match initiator {
            Initiator::ThisNode => self.switch.release_port(key.local.port()),
            Initiator::Member(member) => {
                if let Some(count) = entries.count_by_member.get_mut(&member) {
                    *count -= 1;
                }
            }
        }
        entries.ended += 1;
        if entries.ended.is_multiple_of(FLOWS_PER_HEAP_TRIM) {
            memory::trim_heap();
        }
    }
}

/// Yields each port that a flow may start from, once (RFC 6056 section 3.3.1).
fn ports_from_random_start() -> impl Iterator<Item = u16> {
    let count = EPHEMERAL_PORTS.len();
    let start = usize::from(u16::from_ne_bytes(host::random())) % count;
    EPHEMERAL_PORTS.cycle().skip(start).take(count).filter(|&port| port != EXIT_DNS_PORT)
}

/// A flow's place in the table, which is given up when this is dropped.
pub struct Lease {
    table: Rc<FlowTable>,
    key: FlowKey,
    initiator: Initiator,
    /// This socket is only kept open; see `FlowTable::discarding_socket_for`.
    _discarding_socket: Option<socket2::Socket>,
}

impl Lease {
    pub fn key(&self) -> FlowKey {
        self.key
    }

    /// Has the flow's packets go to `handler` from now on.
    pub fn set_handler(&self, handler: Handler) {
        self.table.entries.borrow_mut().handlers.insert(self.key, handler);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.table.remove(self.key, self.initiator);
    }
}
