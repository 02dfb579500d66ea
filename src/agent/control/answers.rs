//! The node's answer to each question.

use std::net::IpAddr;

use serde_json::{Value, json};
use tokio::sync::watch::Ref;

use super::{Asker, PeerStatus, Question, Reply, Status};
use crate::agent::bridge;
use crate::agent::event_loop::Agent;
use crate::forward::MTU;
use crate::node::status::{Neighbor, Route, Topology};
use crate::os::host;
use crate::trust::NodeId;

/// So that `status` fits a screen.
const MAX_WARNINGS: usize = 3;

impl Agent {
    pub(in crate::agent) fn handle_question(&mut self, question: &Question, asker: Asker) {
        let mut asker = Some(asker);
        let reply = self.answer(question, &mut asker);
        asker.map(|asker| asker.send(reply));
    }

    fn find(&self, text: &str) -> Reply<NodeId> {
        self.parts
            .node
            .find(text)
            .ok_or_else(|| format!("no member or gateway is known as {text}; see `tunhop members`"))
    }

    /// Takes `asker` if the answer must wait.
    fn answer(&mut self, question: &Question, asker: &mut Option<Asker>) -> Reply<Value> {
        let explain = |error: anyhow::Error| format!("{error:#}");
        Ok(match question {
            Question::Inquire { to, about } => {
                let find = |address: &IpAddr| self.find(&address.to_string());
                let (to, about) = (find(to)?, about.as_ref().map(find).transpose()?);
                let number =
                    self.parts.node.inquire(host::now(), to, about).ok_or("too many pings are under way")?;
                self.inquirers.extend(asker.take().map(|asker| (number, asker)));
                Value::Null
            }
            Question::Find(text) => json!(self.parts.node.named(self.find(text)?)),
            Question::Status => json!(self.status()),
            Question::Neighbors => json!(self.neighbors()),
            Question::Routes => json!(self.routes()),
            Question::Topology => json!(self.topology()),
            Question::Members => json!(self.members()),
            Question::Doctor => json!(self.examine()),
            Question::Invite(invite) => json!(self.invite(invite).map_err(explain)?),
            Question::Revoke(name) => json!(self.revoke(name).map_err(explain)?),
        })
    }

    fn plain(&self) -> Option<Ref<'_, bridge::Report>> {
        self.parts.bridge.as_ref().map(|bridge| bridge.reports.borrow())
    }

    pub(in crate::agent) fn neighbors(&self) -> Vec<Neighbor> {
        [self.parts.node.neighbors(), self.plain().map(|plain| plain.neighbors.clone()).unwrap_or_default()]
            .concat()
    }

    pub(in crate::agent) fn routes(&self) -> Vec<Route> {
        let (mut routes, book) = (self.parts.node.routes(), &self.parts.node.table().book);
        let plain = self.plain().map(|plain| plain.routes.clone()).unwrap_or_default();
        routes.extend(plain.into_iter().filter(|route| !book.is_within_mesh(route.destination)));
        routes.sort_by_key(|route| route.destination);
        routes.dedup_by_key(|route| route.destination);
        routes
    }

    pub(in crate::agent) fn topology(&self) -> Topology {
        let mut topology = self.parts.node.topology();
        self.plain().inspect(|plain| plain.extend(&mut topology));
        topology
    }

    pub(in crate::agent) fn peer_statuses(&self) -> Vec<PeerStatus> {
        let peers = self.resolver.peers.iter();
        peers
            .map(|(peer, addresses)| PeerStatus {
                peer: peer.to_string(),
                addresses: addresses.clone(),
                reached: addresses.iter().any(|&address| self.parts.node.has_reached(address)),
            })
            .collect()
    }

    pub(in crate::agent) fn status(&self) -> Status {
        let (underlay, device) = (&self.parts.shared.underlay, self.parts.shared.device.as_ref());
        let offloads = [
            ("tun_checksum", device.is_some_and(|device| device.tun.has_offload)),
            ("tun_tso", device.is_some_and(|device| device.tun.has_offload)),
            ("tun_uso", device.is_some_and(|device| device.tun.has_udp_offload)),
            ("tun_coalescing", device.is_some_and(|device| device.writes_offloaded())),
            ("udp_gso", underlay.segments()),
            ("udp_gro", underlay.port.can_coalesce),
        ];
        Status {
            name: self.parts.node.own().name().to_string(),
            addresses: self.parts.node.own().claims.addresses.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_s: (host::now() - self.started).as_secs(),
            listen: underlay.port.address,
            tun: device.map(|device| device.name.clone()),
            mtu: MTU,
            threads: underlay.port.data.len(),
            offloads: offloads.into_iter().map(|(name, in_use)| (name.into(), in_use)).collect(),
            receive_buffer: underlay.port.receive_buffer,
            peers: self.peer_statuses(),
            neighbors: self.neighbors().iter().filter(|link| link.symmetric || !link.is_plain()).count(),
            reachable: self.parts.node.reachable_count(),
            mode: self.settings.node.routing.mode.name().into(),
            clusterhead: self.parts.node.clusterhead(),
            warnings: self.troubles().into_iter().take(MAX_WARNINGS).map(|finding| finding.message).collect(),
            exit: self.parts.node.exit().map(|exit| exit.name().to_string()),
            exit_problem: self.parts.node.exit_problem(),
            announced: self.parts.uplink.offered.clone(),
            withdrawn: self.parts.uplink.withdrawn(),
            proxy: self.settings.stack.proxy,
            sent_bytes: self.parts.node.traffic().sent,
            received_bytes: self.parts.node.traffic().received,
            http: self.settings.http,
            drops: self.parts.shared.counters.drops(),
        }
    }
}
