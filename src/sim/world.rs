//! The event loop, which moves a virtual clock from one deadline to the next.

use std::time::Duration;

use fastrand::Rng;

use super::addressing::address_of;
use super::audit;
use super::convergence::Convergence;
use super::graph::Graph;
use super::links::Links;
use super::medium::Medium;
use super::network::Network;
use super::radio::Channel;
use super::report::Report;
use super::scenario::{MediumKind, Scenario};
use super::station::Station;
use super::tally::Tally;
use super::traffic::Traffic;
use crate::olsr::{self, Router};
use crate::time::Time;

/// One run of a scenario.
pub struct World {
    scenario: Scenario,
    now: Time,
    network: Network,
    traffic: Traffic,
    convergence: Convergence,
}

impl World {
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        // Each part draws from its own stream, so that protocols are compared on the same movement and flows.
        let mut rng = Rng::with_seed(seed);
        let medium = new_medium(&scenario, rng.fork());
        let traffic = Traffic::new(&scenario, rng.fork());
        let mut stations = new_stations(&scenario, &mut rng);
        if let MediumKind::Links(links) = &scenario.medium {
            for link in links {
                let [a, b] = link.ends;
                stations[a].handle_link_up(Time::ZERO, b, link.cost);
                stations[b].handle_link_up(Time::ZERO, a, link.cost);
            }
        }
        let tally = Tally::new(scenario.warm_up, scenario.routing.mode);
        Self {
            now: Time::ZERO,
            network: Network::new(stations, medium, tally),
            traffic,
            convergence: Convergence::new(scenario.routing.mode),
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
            let next = network_due.min(traffic_due).min(self.convergence.poll_timeout());
            if next >= end {
                self.now = end;
                return;
            }
            self.now = self.now.max(next);
            if next == network_due {
                self.network.handle_timeout(self.now);
            } else if next == traffic_due {
                if let Some(pair) = self.traffic.poll_packet(self.now) {
                    self.network.originate(self.now, pair, self.scenario.flows.size);
                }
            } else {
                let (stations, graph) = self.network.stations_and_graph(self.now);
                self.convergence.handle_timeout(self.now, stations, graph);
            }
        }
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// Returns the links that exist now.
    pub fn graph(&mut self) -> &Graph {
        self.network.graph(self.now)
    }

    /// Returns the nodes' routers, in the order of their numbers.
    pub fn routers(&self) -> impl Iterator<Item = &Router> {
        self.network.stations().iter().map(Station::router)
    }

    /// Returns each destination that `node` has a route to, with its next hop.
    pub fn next_hops(&mut self, node: usize) -> impl Iterator<Item = (usize, usize)> {
        let station = self.network.station_mut(node);
        (0..self.scenario.nodes)
            .filter_map(move |destination| Some((destination, station.next_hop(destination)?)))
    }

    /// Audits the routes as they are now, and sums up the run.
    pub fn report(&mut self) -> Report {
        let nodes = self.scenario.nodes;
        let (stations, graph) = self.network.stations_and_graph(self.now);
        let pairs = audit::count_pairs(stations, graph);
        let links = graph.edges().count();
        let routes: usize = (0..nodes).map(|node| self.next_hops(node).count()).sum();
        let table_entries: usize = self.routers().map(|router| router.remote_entries()).sum();
        let tally = self.network.tally();
        let control = tally.control();
        let data = tally.data();
        Report {
            nodes,
            links,
            mode: self.scenario.routing.mode.name(),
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
            messages: control.messages.iter().map(|(kind, &messages)| (kind.name(), messages)).collect(),
            sent: data.sent(),
            delivered: data.delivered(),
            lost: data.losses(),
            delivery: data.delivery_ratio(),
            delay_ms: data.mean_delay_ms(),
            stretch: data.mean_stretch(),
            on_shortest_path: data.share_on_shortest_path(),
            routes: routes as f64 / nodes as f64,
            table_entries: table_entries as f64 / nodes as f64,
            timeline: tally.timeline(self.scenario.whole_seconds()),
        }
    }

    /// Counts the clusterheads, or returns `None` in a mode that has no clusters.
    fn count_clusters(&self) -> Option<usize> {
        if !self.scenario.routing.mode.has_clusters() {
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
        MediumKind::Radio(radio) => Box::new(Channel::new(scenario.nodes, radio.clone(), rng)),
    }
}

fn new_stations(scenario: &Scenario, rng: &mut Rng) -> Vec<Station> {
    // Routers are told of fixed links, as an agent's overlay tells them. On a radio they rely on HELLOs.
    let has_link_layer = matches!(scenario.medium, MediumKind::Links(_));
    let routing = olsr::Settings { has_link_layer, ..scenario.routing.clone() };
    let new_station = |node| {
        let start = Time::ZERO + scenario.start_within.mul_f64(rng.f64());
        let router = Router::new(start, address_of(node), &[], routing.clone(), rng.u64(..));
        Station::new(node, router, scenario.nodes, scenario.flows.patience)
    };
    (0..scenario.nodes).map(new_station).collect()
}
