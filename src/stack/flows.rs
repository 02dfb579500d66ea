//! The table of flows, its limits, and the ports of those that start here.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;

use super::guest::GuestFlow;
use super::packet::FlowKey;
use super::switch::OWN_PORTS;
use super::tcp::Connection;
use super::{Protocol, Stack, dns};
use crate::os::{host, memory, packet_socket};
use crate::overlay::DropReason;
use crate::trust::NodeId;

const MAX_FLOWS: usize = 32_768;
/// After this many flows have ended, freed memory goes back to the system.
const TRIM_EVERY: usize = 256;

#[derive(Clone)]
pub enum Flow {
    /// A member's SYN waits for our own connection onward.
    Opening,
    Tcp(Rc<RefCell<Connection>>),
    /// Gets each datagram's payload, or the error that ICMP reported.
    Datagrams(mpsc::Sender<io::Result<Vec<u8>>>),
    /// Gets each packet whole.
    Packets(mpsc::Sender<Vec<u8>>),
    Guest(Rc<GuestFlow>),
}

#[derive(Default)]
pub struct Flows {
    pub table: HashMap<FlowKey, Flow>,
    by_member: HashMap<NodeId, usize>,
    ended: usize,
}

/// A place in the table, given up when dropped.
pub struct Lease {
    pub stack: Rc<Stack>,
    pub key: FlowKey,
    /// Who started the flow, unless this node did.
    member: Option<NodeId>,
    /// Answers from a plain network come in by a real interface, where the kernel sees them too.
    _muffler: Option<socket2::Socket>,
}

impl Stack {
    /// For a flow that `member` has started.
    pub(super) fn admit(
        self: &Rc<Self>,
        key: FlowKey,
        member: NodeId,
        flow: Flow,
    ) -> Result<Lease, DropReason> {
        let flows = &mut *self.flows.borrow_mut();
        let count = flows.by_member.get(&member).copied().unwrap_or(0);
        if flows.table.len() >= MAX_FLOWS || count >= self.settings.gateway.flows_per_member {
            return Err(DropReason::OverLimit);
        }
        flows.by_member.insert(member, count + 1);
        flows.table.insert(key, flow);
        Ok(Lease { stack: self.clone(), key, member: Some(member), _muffler: None })
    }

    /// For a flow from this node, under a random port.
    pub(super) fn originate(
        self: &Rc<Self>,
        protocol: Protocol,
        remote: SocketAddr,
        flow: Flow,
    ) -> io::Result<Lease> {
        let own = self.wire.book().own.addresses().find(|own| own.is_ipv4() == remote.is_ipv4());
        self.originate_from(own.ok_or(io::ErrorKind::NetworkUnreachable)?, protocol, remote, flow)
    }

    pub(super) fn originate_from(
        self: &Rc<Self>,
        own: IpAddr,
        protocol: Protocol,
        remote: SocketAddr,
        flow: Flow,
    ) -> io::Result<Lease> {
        let table = &mut self.flows.borrow_mut().table;
        let ports = OWN_PORTS
            .cycle()
            .skip(usize::from(u16::from_ne_bytes(host::random())) % OWN_PORTS.len())
            .take(OWN_PORTS.len());
        let mut keys = ports.filter(|&port| port != dns::EXIT_PORT).map(|port| FlowKey {
            protocol,
            local: (own, port).into(),
            remote,
        });
        let key = keys.find(|key| !table.contains_key(key)).filter(|_| table.len() < MAX_FLOWS).ok_or_else(
            || {
                self.counters.count(DropReason::OverLimit);
                io::Error::other("too many connections")
            },
        )?;
        table.insert(key, flow);
        self.switch.claims_on(key.local.port()).map(|claims| claims.fetch_add(1, Relaxed));
        let is_overheard =
            self.switch.has_tun && protocol != Protocol::Echo && self.wire.book().bridges(remote.ip());
        let _muffler = is_overheard
            .then(|| packet_socket::discarding_socket(key.local, protocol == Protocol::Tcp).ok())
            .flatten();
        Ok(Lease { stack: self.clone(), key, member: None, _muffler })
    }
}

impl Lease {
    pub fn set(&self, flow: Flow) {
        self.stack.flows.borrow_mut().table.insert(self.key, flow);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let flows = &mut *self.stack.flows.borrow_mut();
        flows.table.remove(&self.key);
        match self.member {
            Some(member) => drop(flows.by_member.entry(member).and_modify(|count| *count -= 1)),
            None => drop(
                self.stack.switch.claims_on(self.key.local.port()).map(|claims| claims.fetch_sub(1, Relaxed)),
            ),
        }
        flows.ended += 1;
        if flows.ended.is_multiple_of(TRIM_EVERY) {
            memory::trim_heap();
        }
    }
}
