//! The node's answer to each question.

use serde_json::{Value, json};

use super::{PeerStatus, Question, Reply, Status};
use crate::agent::event_loop::Agent;
use crate::forward::MTU;
use crate::os::host;

/// So that `status` fits a screen.
const MAX_WARNINGS: usize = 3;

impl Agent {
    pub(in crate::agent) fn answer(&mut self, question: &Question) -> Reply<Value> {
        let explain = |error: anyhow::Error| format!("{error:#}");
        Ok(match question {
            Question::Status => json!(self.status()),
            Question::Neighbors => json!(self.parts.node.neighbors()),
            Question::Routes => json!(self.parts.node.routes()),
            Question::Topology => json!(self.parts.node.topology()),
            Question::Members => json!(self.members()),
            Question::Doctor => json!(self.examine()),
            Question::Invite(wish) => json!(self.invite(wish).map_err(explain)?),
            Question::Revoke(name) => json!(self.revoke(name).map_err(explain)?),
        })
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
            neighbors: self.parts.node.neighbors().len(),
            reachable: self.parts.node.reachable_count(),
            mode: self.settings.node.routing.mode.name().into(),
            clusterhead: self.parts.node.clusterhead(),
            warnings: self.troubles().into_iter().take(MAX_WARNINGS).map(|finding| finding.message).collect(),
            exit: self.parts.node.exit().map(|exit| exit.name().to_string()),
            exit_problem: self.parts.node.exit_problem(),
            announced: self.parts.uplink.offered.clone(),
            withdrawn: self.parts.uplink.withdrawn(),
            proxy: self.settings.stack.proxy,
            drops: self.parts.shared.counters.drops(),
        }
    }
}
