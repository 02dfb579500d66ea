//! Answers the questions that change nothing, from a read-only view of the running node.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::doctor::{self, Examination};
use super::protocol::{Finding, FullLink, Reply, Status};
use crate::agent::bridge::BridgeThread;
use crate::agent::datapath::Shared;
use crate::agent::host::Host;
use crate::agent::members::{Conflicts, Records};
use crate::agent::peers::Peers;
use crate::config::{Setting, Settings};
use crate::forward::MTU;
use crate::forward::queue::Measurement;
use crate::node::Node;
use crate::node::status::{Neighbor, Route, Topology};
use crate::os::{host, network};

/// `status` shows at most this many warnings, so that it fits a screen.
const MAX_WARNINGS: usize = 3;

/// All that the answers are made from.
pub struct Answers<'a> {
    pub node: &'a Node,
    pub settings: &'a Settings,
    pub datapath: &'a Shared,
    pub peers: &'a Peers,
    pub host: &'a Host,
    pub conflicts: &'a Conflicts,
    pub records: &'a Records,
    pub bridge: Option<&'a BridgeThread>,
    pub uptime: Duration,
    /// The handshake frames of nodes with another secret, if they are still coming.
    pub strangers: Option<u64>,
    pub log: Option<&'a Path>,
}

impl Answers<'_> {
    pub fn status(&self) -> Status {
        let node = self.node.status();
        let port = &self.datapath.underlay.port;
        let traffic = node.traffic();
        Status {
            name: self.node.own().name().to_string(),
            addresses: self.node.own().claims.addresses.clone(),
            expires: self.node.own().claims.expires,
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_s: self.uptime.as_secs(),
            listen: port.address,
            tun: self.datapath.device.as_ref().map(|device| device.name.clone()),
            mtu: MTU,
            threads: port.data.len(),
            offloads: self.offloads(),
            receive_buffer: port.receive_buffer,
            full_links: self.full_links(),
            peers: self.peers.configured.statuses(self.node, &self.datapath.tcp_links),
            neighbors: self.neighbors().iter().filter(|link| link.symmetric || !link.is_plain()).count(),
            reachable: node.reachable_count(),
            mode: self.settings.node.routing.mode.name().into(),
            clusterhead: node.clusterhead(),
            warnings: self.warnings(),
            host_faults: self.host.installation.faults().into_iter().map(|fault| fault.cause).collect(),
            exit: node.exit().map(|exit| exit.name().to_string()),
            exit_problem: node.exit_problem(),
            exit_choice: self.settings.node.gateways.exit.show().as_str().map(str::to_owned),
            exit_traffic: Some(self.host.installation.host_traffic()),
            exit_scope: Some(self.host.installation.host_traffic().describe().into()),
            names: self.host.installation.names().sources.clone(),
            pid: Some(std::process::id()),
            log: self.log.map(Path::to_path_buf),
            announced: self.host.uplink.announced().to_vec(),
            withdrawn: self.host.uplink.withdrawn(),
            proxy: self.settings.stack.proxy,
            multicast: node.multicast(),
            sent_bytes: traffic.sent,
            received_bytes: traffic.received,
            http: self.settings.http,
            drops: self.datapath.counters.drops(),
        }
    }

    /// Returns the links to members, and then those to plain routers.
    pub fn neighbors(&self) -> Vec<Neighbor> {
        let mut neighbors = self.node.status().neighbors();
        if let Some(bridge) = self.bridge {
            neighbors.extend_from_slice(&bridge.report().neighbors);
        }
        neighbors
    }

    /// Returns the routes of the mesh and of the plain network. Where both have one, the mesh's is shown.
    pub fn routes(&self) -> Vec<Route> {
        let mut routes = self.node.status().routes();
        if let Some(bridge) = self.bridge {
            let book = &self.node.table().book;
            let report = bridge.report();
            routes.extend(
                report.routes.iter().filter(|route| !book.is_within_mesh(route.destination)).cloned(),
            );
        }
        routes.sort_by_key(|route| route.destination);
        routes.dedup_by_key(|route| route.destination);
        routes
    }

    pub fn topology(&self) -> Topology {
        let mut topology = self.node.status().topology();
        if let Some(bridge) = self.bridge {
            bridge.report().add_to_topology(&mut topology);
        }
        topology
    }

    /// Returns the findings of `tunhop doctor`.
    pub fn findings(&self) -> Vec<Finding> {
        let examination = Examination {
            node: self.node,
            settings: self.settings,
            host: self.host,
            peers: self.peers,
            records: self.records,
            device: self.datapath.device.as_ref(),
            strangers: self.strangers,
            status: self.status(),
            neighbors: self.neighbors(),
            host_addresses: network::addresses().unwrap_or_default(),
        };
        examination.findings(self.urgent())
    }

    fn warnings(&self) -> Vec<String> {
        let faults = self.host.installation.faults();
        let on_host = faults.iter().chain(self.host.overlaps.found());
        let on_host = on_host.map(|fault| format!("{}; {}", fault.cause, fault.remedy));
        self.urgent().into_iter().map(|finding| finding.message).chain(on_host).take(MAX_WARNINGS).collect()
    }

    fn urgent(&self) -> Vec<Finding> {
        doctor::urgent_problems(self.node, self.conflicts, self.records)
    }

    fn full_links(&self) -> Vec<FullLink> {
        let now = host::now();
        let describe = |(endpoint, measurement): (_, Measurement)| FullLink {
            endpoint,
            mbit_s: (measurement.bits_per_second / 1e4).round() / 100.0,
            age_s: (now - measurement.at).as_secs(),
        };
        self.datapath.full_links.measurements(now).into_iter().map(describe).collect()
    }

    /// Returns each offload's name, and whether it is in use.
    fn offloads(&self) -> BTreeMap<String, bool> {
        let Shared { underlay, device, .. } = self.datapath;
        let device = device.as_ref();
        let offloads = [
            ("tun_checksum", device.is_some_and(|device| device.tun.has_offload)),
            ("tun_tso", device.is_some_and(|device| device.tun.has_offload)),
            ("tun_uso", device.is_some_and(|device| device.tun.has_udp_offload)),
            ("tun_coalescing", device.is_some_and(|device| device.writes_offloaded())),
            ("udp_gso", underlay.gso.is_in_use()),
            ("udp_gro", underlay.port.can_coalesce),
        ];
        offloads.into_iter().map(|(name, is_in_use)| (name.into(), is_in_use)).collect()
    }
}

/// Turns a command's outcome into a reply. An error is given with all of its causes.
pub fn reply_from(outcome: anyhow::Result<impl Serialize>) -> Reply<Value> {
    outcome.map(|value| json!(value)).map_err(|error| format!("{error:#}"))
}
