//! A NAT in userspace: each new flow from a member ends here, and goes on through an ordinary socket.

mod datagrams;
mod streams;
mod target;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::spawn_local;

use self::datagrams::DatagramNat;
use self::target::Target;
use super::dns::Upstream;
use super::egress::Egress;
use super::flows::{DATAGRAM_BACKLOG, FlowTable, Handler};
use super::packet::{self, Content, FlowKey, Packet};
use super::tcp::Tcp;
use super::{Port, Protocol, Settings, Switch};
use crate::overlay::DropReason;
use crate::trust::NodeId;

/// Opens a flow for each packet that belongs to none, and spawns the task that carries it.
pub struct Gateway {
    /// The loopback ports that members may reach on a node without a TUN.
    exposed_ports: Vec<Port>,
    udp_timeout: Duration,
    dns: Rc<Upstream>,
    egress: Rc<Egress>,
    flows: Rc<FlowTable>,
    switch: Arc<Switch>,
    tcp: Rc<Tcp>,
}

impl Gateway {
    pub fn new(
        settings: &Settings,
        egress: Rc<Egress>,
        flows: Rc<FlowTable>,
        switch: Arc<Switch>,
        tcp: Rc<Tcp>,
    ) -> Self {
        Self {
            exposed_ports: settings.expose.clone(),
            udp_timeout: settings.gateway.udp_timeout,
            dns: Rc::new(Upstream::new(settings.gateway.resolvers.clone(), egress.clone())),
            egress,
            flows,
            switch,
            tcp,
        }
    }

    /// Takes a packet that belongs to no flow. The caller refuses it if this fails.
    pub fn open(&self, packet: &Packet, bytes: &[u8]) -> Result<(), DropReason> {
        let key = packet.flow;
        let book = self.egress.book();
        let member =
            if book.is_own(key.remote.ip()) { book.own.id } else { book.destination(key.remote.ip())? };
        let is_for_this_node = book.is_own(key.local.ip());
        let target =
            || if is_for_this_node { self.target_on_this_node(key) } else { Ok(Target::Address(key.local)) };
        match (key.protocol, packet.content) {
            (Protocol::Echo, Content::EchoRequest) if is_for_this_node => {
                self.egress.send_now(packet::echo_reply(key, packet.segment));
                Ok(())
            }
            (Protocol::Udp, _) if is_for_this_node && self.switch.is_exit_dns_port(key) => {
                self.open_dns(key, member, packet.udp_payload())
            }
            (Protocol::Tcp, _) if packet.tcp().is_some_and(|tcp| tcp.syn() && !tcp.ack()) => {
                self.open_tcp(key, member, target()?, bytes)
            }
            (Protocol::Udp, _) | (Protocol::Echo, Content::EchoRequest) => {
                self.open_datagrams(key, member, target()?, bytes)
            }
            _ => Err(DropReason::NotServed),
        }
    }

    /// Where a flow to one of this node's own addresses goes on to.
    fn target_on_this_node(&self, key: FlowKey) -> Result<Target, DropReason> {
        if self.switch.has_tun() {
            Ok(Target::Address(key.local))
        } else if self.exposed_ports.contains(&Port(key.local.port(), key.protocol)) {
            Ok(Target::Loopback { port: key.local.port() })
        } else {
            Err(DropReason::NotServed)
        }
    }

    fn open_dns(&self, key: FlowKey, member: NodeId, query: &[u8]) -> Result<(), DropReason> {
        let lease = self.flows.admit(key, member, Handler::Pending)?;
        spawn_local(self.dns.clone().answer_member(lease, query.to_vec()));
        Ok(())
    }

    fn open_tcp(&self, key: FlowKey, member: NodeId, target: Target, syn: &[u8]) -> Result<(), DropReason> {
        let lease = self.flows.admit(key, member, Handler::Pending)?;
        spawn_local(streams::carry(self.tcp.clone(), self.egress.clone(), lease, target, syn.to_vec()));
        Ok(())
    }

    fn open_datagrams(
        &self,
        key: FlowKey,
        member: NodeId,
        target: Target,
        first: &[u8],
    ) -> Result<(), DropReason> {
        let (sender, packets) = mpsc::channel(DATAGRAM_BACKLOG);
        sender.try_send(first.to_vec()).ok();
        let lease = self.flows.admit(key, member, Handler::Nat(sender))?;
        let nat = DatagramNat::new(self.egress.clone(), lease, packets, target, self.udp_timeout);
        spawn_local(nat.run());
        Ok(())
    }
}
