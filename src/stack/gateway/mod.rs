//! A NAT in userspace: each new flow from a member ends here, and goes on through an ordinary socket.

mod errors;
mod local_udp;
mod nat;
mod streams;

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_local;

use self::errors::problem_of;
use self::local_udp::{LocalFlow, PayloadQueue};
use self::nat::{Mapping, idle_timeout};
use self::streams::Opening;
use super::dns::Upstream;
use super::egress::Egress;
use super::flows::{DATAGRAM_BACKLOG, FlowTable, Handler, Socket};
use super::packet::{self, Content, FlowKey, Packet};
use super::tcp::Tcp;
use super::weak_map::WeakMap;
use super::{Port, Protocol, Settings, Switch};
use crate::forward::MTU;
use crate::overlay::DropReason;
use crate::packet::icmp_error::Problem;
use crate::tcp::Segment;
use crate::trust::NodeId;

/// A member may have this many connections that are not established yet. Like a listener whose backlog is
/// full, the gateway ignores further SYNs, which their senders repeat.
const MAX_HALF_OPEN: usize = 1024;

/// A DNS query is kept until it is answered, so a longer one is refused. Real ones have a few hundred bytes.
const MAX_QUERY_SIZE: usize = 4096;

/// Why a packet opened no flow.
pub struct Refusal {
    pub reason: DropReason,
    /// What the sender is told, if anything.
    pub problem: Option<Problem>,
}

impl From<DropReason> for Refusal {
    fn from(reason: DropReason) -> Self {
        Self { reason, problem: Some(Problem::Refused) }
    }
}

/// Opens a flow for each packet that belongs to none, and starts whatever carries it.
pub struct Gateway {
    /// The loopback ports that members may reach on a node without a TUN.
    exposed_ports: Rc<RefCell<Vec<Port>>>,
    udp_timeout: Duration,
    /// The NAT's mappings, by the key of a member's packets. For UDP the key leaves the destination out.
    mappings: WeakMap<FlowKey, Mapping>,
    half_open: HashMap<NodeId, Arc<Semaphore>>,
    dns: Rc<Upstream>,
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
    switch: Arc<Switch>,
    tcp: Rc<Tcp>,
}

impl Gateway {
    pub fn new(
        settings: &Settings,
        exposed_ports: Rc<RefCell<Vec<Port>>>,
        egress: Rc<Egress>,
        flows: Rc<FlowTable>,
        switch: Arc<Switch>,
        tcp: Rc<Tcp>,
    ) -> Self {
        Self {
            exposed_ports,
            udp_timeout: settings.gateway.udp_timeout,
            mappings: WeakMap::new(),
            half_open: HashMap::new(),
            dns: Rc::new(Upstream::new(settings.gateway.resolvers.clone(), egress.clone())),
            egress,
            flows,
            switch,
            tcp,
        }
    }

    /// Takes a packet that belongs to no flow.
    pub fn open(&mut self, packet: &Packet, bytes: &[u8]) -> Result<(), Refusal> {
        let key = packet.flow;
        let book = self.egress.book();
        let member =
            if book.is_own(key.remote.ip()) { book.own.id } else { book.destination(key.remote.ip())? };
        let is_for_this_node = book.is_own(key.local.ip());
        match (key.protocol, packet.content) {
            (Protocol::Tcp, _) if Segment::parse(packet.segment).is_some_and(|tcp| tcp.is_opening()) => {
                let addresses = if is_for_this_node { self.local_addresses(key)? } else { vec![key.local] };
                self.open_tcp(key, member, addresses, bytes)
            }
            (Protocol::Echo, Content::EchoRequest) if is_for_this_node => {
                self.egress.send_now(packet::echo_reply(key, packet.segment));
                Ok(())
            }
            (Protocol::Udp, _) if is_for_this_node && self.switch.is_exit_dns_port(key) => {
                if packet.udp_payload().len() > MAX_QUERY_SIZE {
                    return Err(DropReason::OverLimit.into());
                }
                let lease = self.flows.admit(key, member, Handler::Pending)?;
                spawn_local(self.dns.clone().answer_member(lease, packet.udp_payload().to_vec()));
                Ok(())
            }
            (Protocol::Udp, _) if is_for_this_node => Ok(self.open_local_udp(packet, member, bytes)?),
            (Protocol::Udp, _) | (Protocol::Echo, Content::EchoRequest) => {
                self.open_nat(packet, member, bytes)
            }
            _ => Err(DropReason::NotServed.into()),
        }
    }

    /// Where a flow to one of this node's own addresses goes on to, in the order of trying.
    fn local_addresses(&self, key: FlowKey) -> Result<Vec<SocketAddr>, DropReason> {
        let port = key.local.port();
        if self.switch.has_tun() {
            Ok(vec![key.local])
        } else if self.exposed_ports.borrow().contains(&Port(port, key.protocol)) {
            Ok(vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()])
        } else {
            Err(DropReason::NotServed)
        }
    }

    fn open_tcp(
        &mut self,
        key: FlowKey,
        member: NodeId,
        addresses: Vec<SocketAddr>,
        syn: &[u8],
    ) -> Result<(), Refusal> {
        let ignored = Refusal { reason: DropReason::OverLimit, problem: None };
        // The SYN is kept until the connection opens, and one that came in fragments could have 64 KiB.
        if syn.len() > MTU {
            return Err(ignored);
        }
        if !self.half_open.contains_key(&member) {
            self.half_open.retain(|_, backlog| backlog.available_permits() < MAX_HALF_OPEN);
        }
        let backlog = self.half_open.entry(member).or_insert_with(|| Arc::new(Semaphore::new(MAX_HALF_OPEN)));
        let permit = backlog.clone().try_acquire_owned().map_err(|_| ignored)?;
        let lease = self.flows.admit(key, member, Handler::Pending)?;
        let opening = Box::new(Opening { lease, syn: syn.to_vec(), addresses, permit });
        spawn_local(streams::carry(self.tcp.clone(), self.egress.clone(), opening));
        Ok(())
    }

    fn open_local_udp(&self, packet: &Packet, member: NodeId, bytes: &[u8]) -> Result<(), DropReason> {
        let key = packet.flow;
        let addresses = self.local_addresses(key)?;
        let (sender, payloads) = mpsc::channel(DATAGRAM_BACKLOG);
        let queue = Rc::new(PayloadQueue(sender));
        let lease = self.flows.admit(key, member, Handler::Socket(queue.clone()))?;
        lease.keep_until_idle(idle_timeout(key, self.udp_timeout));
        let flow = LocalFlow { key, addresses, egress: self.egress.clone(), flows: self.flows.clone() };
        spawn_local(flow.carry(payloads));
        queue.handle_packet(packet, bytes)
    }

    fn open_nat(&mut self, packet: &Packet, member: NodeId, bytes: &[u8]) -> Result<(), Refusal> {
        let key = packet.flow;
        let lease = self.flows.admit(key.with_any_local_port(), member, Handler::Pending)?;
        let open = || Mapping::open(key, self.udp_timeout, self.egress.clone(), self.flows.clone());
        let mapping = self
            .mappings
            .get_or_try_insert(key.of_sending_socket(), open)
            .map_err(|error| Refusal { reason: DropReason::SendFailed, problem: Some(problem_of(&error)) })?;
        lease.set_handler(Handler::Socket(mapping.clone()));
        lease.keep_until_idle(idle_timeout(key, self.udp_timeout));
        mapping.handle_packet(packet, bytes).map_err(|reason| Refusal { reason, problem: None })
    }
}
