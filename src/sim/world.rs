//! The event loop, which moves a virtual clock from one deadline to the next.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::addressing::address_of;
use super::convergence::Convergence;
use super::frame::DataPacket;
use super::graph::{Graph, Pair};
use super::links::Links;
use super::medium::Medium;
use super::network::Network;
use super::protocol::{Aodv, Dsr, Keyring, Station, Tunhop};
use super::radio::Channel;
use super::report::Report;
use super::scenario::{MediumKind, Protocol, Radio, Scenario, Transport};
use super::seeds::Seeds;
use super::tally::Tally;
use super::traffic::Traffic;
use super::transfers::Transfers;
use crate::olsr::{self, Router};
use crate::time::Time;

/// One run of a scenario.
pub struct World {
    scenario: Scenario,
    now: Time,
    network: Network,
    traffic: Traffic,
    transfers: Transfers,
    convergence: Convergence,
}

impl World {
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        let seeds = Seeds::new(seed);
        let medium = new_medium(&scenario, seeds.medium);
        let tally = Tally::new(scenario.warm_up, scenario.routing.mode);
        Self {
            now: Time::ZERO,
            network: Network::new(new_stations(&scenario, seeds.stations), medium, tally),
            traffic: Traffic::new(&scenario, seeds.traffic),
            transfers: Transfers::new(&scenario.flows),
            convergence: Convergence::new(&scenario),
            scenario,
        }
    }

    /// Runs to the end of the scenario, and calls `progress` after each simulated second.
    pub fn run(&mut self, mut progress: impl FnMut(u64)) {
        for second in 1..=self.scenario.whole_seconds() {
            self.run_until(Time::ZERO + self.scenario.duration.min(Duration::from_secs(second)));
            progress(second);
        }
    }

    /// Handles every event before `end`. The order of the branches decides between simultaneous events.
    fn run_until(&mut self, end: Time) {
        loop {
            let network_due = self.network.poll_timeout();
            let traffic_due = self.traffic.poll_timeout();
            let transfers_due = self.transfers.poll_timeout();
            let next = network_due.min(traffic_due).min(transfers_due).min(self.convergence.poll_timeout());
            if next >= end {
                self.now = end;
                return;
            }
            self.now = self.now.max(next);
            if next == network_due {
                self.network.handle_timeout(self.now);
            } else if next == traffic_due {
                self.send_next_packet();
            } else if next == transfers_due {
                self.transfers.handle_timeout(self.now);
            } else {
                self.convergence.handle_timeout(&mut self.network.audit(self.now));
            }
            while let Some(packet) = self.network.poll_segment() {
                self.transfers.handle_packet(self.now, &packet);
            }
            for packet in self.transfers.take_outgoing() {
                self.network.originate(self.now, packet);
            }
        }
    }

    fn send_next_packet(&mut self) {
        let Some(pair) = self.traffic.poll_packet(self.now) else { return };
        match self.scenario.flows.transport {
            Transport::Udp => {
                self.network.originate(self.now, DataPacket::new(self.now, pair, self.scenario.flows.size))
            }
            Transport::Tcp => self.transfers.start(self.now, pair),
        }
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// Returns the links that exist now.
    pub fn graph(&mut self) -> &Graph {
        self.network.graph(self.now)
    }

    /// Returns the nodes' routers, in the order of their numbers. A baseline protocol has none.
    pub fn routers(&self) -> impl Iterator<Item = &Router> {
        self.network.stations().iter().filter_map(|station| station.router())
    }

    /// Returns each destination that `node` has a route to, with its next hop.
    pub fn next_hops(&mut self, node: usize) -> impl Iterator<Item = (usize, usize)> {
        let mut audit = self.network.audit(self.now);
        (0..self.scenario.nodes).filter_map(move |destination| {
            Some((destination, audit.next_hop(Pair { source: node, destination })?))
        })
    }

    /// Audits the routes as they are now, and sums up the run.
    pub fn report(&mut self) -> Report {
        let nodes = self.scenario.nodes;
        let pairs = self.network.audit(self.now).count_pairs();
        let links = self.graph().edges().count();
        let routes: usize = (0..nodes).map(|node| self.next_hops(node).count()).sum();
        let table_entries: usize =
            self.network.stations().iter().map(|station| station.table_entries()).sum();
        let tally = self.network.tally();
        let control = tally.control();
        let data = tally.data();
        Report {
            nodes,
            links,
            mode: self.scenario.mode_name(),
            signing: self.scenario.signing,
            duration_s: self.scenario.duration.as_secs_f64(),
            counted_s: self.scenario.counted_duration().as_secs_f64(),
            converged_s: self.convergence.converged_after().map(|span| span.as_millis() as f64 / 1000.0),
            connected_pairs: pairs.connected,
            reachable_pairs: pairs.reachable,
            shortest_pairs: pairs.shortest,
            looping_pairs: pairs.looping,
            clusters: self.count_clusters(),
            control_packets: control.packets,
            control_bytes: control.bytes,
            topology_bytes: control.topology_bytes,
            messages: control.messages(),
            sent: data.sent(),
            delivered: data.delivered(),
            lost: data.losses(),
            delivery: data.delivery_ratio(),
            delay_ms: data.mean_delay_ms(),
            delay_spread_ms: data.delay_spread_ms(),
            hops: data.mean_hops(),
            tcp_bytes: (self.scenario.flows.transport == Transport::Tcp).then(|| self.transfers.bytes_read()),
            stretch: data.mean_stretch(),
            on_shortest_path: data.share_on_shortest_path(),
            routes: routes as f64 / nodes as f64,
            table_entries: table_entries as f64 / nodes as f64,
            timeline: tally.timeline(self.scenario.whole_seconds()),
        }
    }

    /// Counts the clusterheads, or returns `None` in a mode that has no clusters.
    fn count_clusters(&self) -> Option<usize> {
        if self.scenario.protocol != Protocol::Tunhop || !self.scenario.routing.mode.has_clusters() {
            return None;
        }
        let heads = self
            .routers()
            .enumerate()
            .filter(|&(node, router)| router.clusterhead() == Some(address_of(node)));
        Some(heads.count())
    }
}

fn new_medium(scenario: &Scenario, rng: Rng) -> Box<dyn Medium> {
    match &scenario.medium {
        MediumKind::Links(links) => Box::new(Links::new(scenario.nodes, links, rng)),
        MediumKind::Radio(radio) => {
            // The baselines have no other way to find that a link has broken.
            let link_layer_detection = radio.link_layer_detection || scenario.protocol != Protocol::Tunhop;
            Box::new(Channel::new(scenario.nodes, Radio { link_layer_detection, ..radio.clone() }, rng))
        }
    }
}

fn new_stations(scenario: &Scenario, mut rng: Rng) -> Vec<Box<dyn Station>> {
    fn boxed(station: impl Station + 'static) -> Box<dyn Station> {
        Box::new(station)
    }
    let nodes = 0..scenario.nodes;
    match scenario.protocol {
        Protocol::Tunhop => new_routers(scenario, rng).collect(),
        Protocol::Aodv => nodes.map(|node| boxed(Aodv::new(node, rng.fork()))).collect(),
        Protocol::Dsr => nodes.map(|node| boxed(Dsr::new(node, rng.fork()))).collect(),
    }
}

fn new_routers(scenario: &Scenario, mut rng: Rng) -> impl Iterator<Item = Box<dyn Station>> {
    // Routers are told of fixed links, as an agent's overlay tells them. On a radio they rely on HELLOs.
    let links = match &scenario.medium {
        MediumKind::Links(links) => Some(links),
        MediumKind::Radio(_) => None,
    };
    let routing = olsr::Settings { has_link_layer: links.is_some(), ..scenario.routing.clone() };
    let keyring = scenario.signing.then(|| Rc::new(RefCell::new(Keyring::new(scenario.nodes))));
    let new_station = |node| {
        let start = Time::ZERO + scenario.start_within.mul_f64(rng.f64());
        let address = address_of(node);
        let router = match &keyring {
            Some(keyring) => {
                Router::signing(start, address, routing.clone(), rng.u64(..), keyring.borrow().own_key(node))
            }
            None => Router::new(start, address, &[], routing.clone(), rng.u64(..)),
        };
        Box::new(Tunhop::new(node, scenario.nodes, router, keyring.clone(), scenario.flows.patience))
    };
    let mut stations: Vec<_> = (0..scenario.nodes).map(new_station).collect();
    for link in links.into_iter().flatten() {
        let [a, b] = link.ends;
        stations[a].handle_link_up(Time::ZERO, b, link.cost);
        stations[b].handle_link_up(Time::ZERO, a, link.cost);
    }
    stations.into_iter().map(|station| station as _)
}
