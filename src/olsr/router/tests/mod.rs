//! Tests of whole routers on a simulated broadcast network, and the helpers that the modes' tests share.

mod economy;
mod plain;
mod random_graphs;
mod rfc;
mod robustness;
mod signed;
mod snapshots;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::Router;
use crate::olsr::parameters::WILL_NEVER;
use crate::olsr::wire::{Family, Kind, Message, Packet};
use crate::olsr::{Metric, Settings, Timers};
use crate::testing::{self, Datagram, Machine, Network, host};
use crate::time::Time;

/// Links between numbered nodes, each with the lower number first.
pub type Edges = BTreeSet<(usize, usize)>;

impl Machine for Router {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, to: IpAddr, bytes: Vec<u8>) {
        self.handle_packet(now, to, from, &bytes).unwrap();
    }

    fn handle_timeout(&mut self, now: Time) {
        self.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Time {
        self.poll_timeout()
    }

    fn poll_datagram(&mut self) -> Option<Datagram> {
        let transmit = self.poll_transmit()?;
        let bytes = transmit.envelope.emit();
        assert!(bytes.len() <= self.settings.max_packet);
        assert_eq!(bytes.len(), transmit.envelope.size());
        Some(Datagram { from: transmit.interface, to: transmit.to, bytes })
    }
}

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Returns the default settings, but with these timers and the hop count as the metric.
pub fn with_timers(timers: Timers) -> Settings {
    Settings { timers, metric: Metric::Hops, ..Settings::default() }
}

pub fn chain(nodes: usize) -> Edges {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

pub fn has_edge(edges: &Edges, a: usize, b: usize) -> bool {
    edges.contains(&(a.min(b), a.max(b)))
}

/// Returns a network of routers that have not run yet. `address` and `settings` are given each node's number.
pub fn mesh(
    seed: u64,
    edges: &Edges,
    address: fn(usize) -> IpAddr,
    mut settings: impl FnMut(usize) -> Settings,
) -> Network<Router> {
    let mut network = Network::new(seed);
    let last_node = edges.iter().map(|&(_, high)| high).max().unwrap();
    for node in 0..=last_node {
        let router = Router::new(Time::ZERO, address(node), &[], settings(node), seed << 16 | node as u64);
        network.add(router, &[address(node)]);
    }
    for &(a, b) in edges {
        network.connect(address(a), address(b));
    }
    network
}

/// Takes a link away, and has the link layer tell both ends.
pub fn cut(network: &mut Network<Router>, a: usize, b: usize) {
    network.disconnect(host(a), host(b));
    network.with(a, |router, now| router.handle_link_down(now, host(a), host(b)));
    network.with(b, |router, now| router.handle_link_down(now, host(b), host(a)));
}

/// Leaves only the `present` links of `all`, and tells no router.
pub fn keep_only(network: &mut Network<Router>, all: &Edges, present: &Edges, address: fn(usize) -> IpAddr) {
    for &(a, b) in all {
        network.disconnect(address(a), address(b));
    }
    for &(a, b) in present {
        network.connect(address(a), address(b));
    }
}

/// One transmission of a message.
pub struct Sent {
    pub time: Time,
    /// The interface that transmitted it, which is not the originator's if it was relayed.
    pub from: IpAddr,
    pub message: Message,
}

impl Sent {
    /// Whether this is a message of type `kind` as it left its originator.
    pub fn is_original(&self, kind: Kind) -> bool {
        self.message.kind == kind && self.message.hops == 0
    }
}

/// Returns every message in the network's log, and empties the log.
pub fn logged(network: &mut Network<Router>) -> Vec<Sent> {
    let mut sent = Vec::new();
    for (time, datagram) in network.log.replace(Vec::new()).unwrap() {
        let packet = Packet::parse(Family::of(datagram.from), &datagram.bytes).unwrap();
        sent.extend(packet.messages.into_iter().map(|message| Sent { time, from: datagram.from, message }));
    }
    sent
}

/// Returns the two-hop tuples that `router` holds for `neighbor`.
pub fn two_hop_behind(router: &Router, neighbor: IpAddr) -> Vec<IpAddr> {
    router.neighborhood.two_hop().behind(neighbor).collect()
}

/// Checks every route against breadth-first search, and that MPRs reach every two-hop neighbour.
fn assert_shortest_routes(network: &Network<Router>, edges: &Edges, context: &str) {
    let routers = network.machines();
    let addresses: Vec<_> = routers.iter().map(|router| router.neighborhood.main_address()).collect();
    let number = |address| addresses.iter().position(|&other| other == address).unwrap();
    let relays = |node: usize| routers[node].settings.willingness != WILL_NEVER;
    let distances: Vec<_> = (0..routers.len()).map(|node| testing::distances(edges, node, relays)).collect();
    for (node, router) in routers.iter().enumerate() {
        let mut found = BTreeMap::from([(node, 0)]);
        for (destination, route) in router.routes().hosts {
            let destination = number(destination);
            let next = number(route.link.remote);
            assert!(has_edge(edges, node, next), "{context}: {node} uses no link to {next}");
            assert_eq!(
                distances[next].get(&destination),
                Some(&(route.hops - 1)),
                "{context}: {node} to {destination}"
            );
            found.insert(destination, route.hops);
        }
        assert_eq!(found, distances[node], "{context}: routes of {node}");
        for (&two_hop, _) in distances[node].iter().filter(|&(_, &distance)| distance == 2) {
            let covers =
                |mpr: usize| router.neighbor(addresses[mpr]).mpr && distances[mpr].get(&two_hop) == Some(&1);
            assert!((0..routers.len()).any(covers), "{context}: no MPR of {node} reaches {two_hop}");
        }
    }
}

/// How far a flood went.
struct Flood {
    /// The sender of each transmission, in order.
    senders: Vec<IpAddr>,
    receivers: BTreeSet<usize>,
}

/// Has node 0 flood a message of a type that nobody implements, and checks that no relay alters it.
fn flood_unknown_type(network: &mut Network<Router>, ttl: u8) -> Flood {
    network.log = Some(Vec::new());
    let original = network.with(0, |router, now| {
        let message = router.outbox.originate(Kind(222), ttl, secs(6), [1, 2, 3, 4].into());
        router.outbox.broadcast_by(now, message.clone().into());
        message
    });
    network.run_for(secs(12));
    let mut senders = Vec::new();
    for Sent { from, message: copy, .. } in logged(network) {
        if copy.kind == original.kind {
            assert_eq!(Message { ttl: copy.ttl + copy.hops, hops: 0, ..copy }, original);
            senders.push(from);
        }
    }
    let routers = network.machines();
    let has_it =
        |&node: &usize| node == 0 || routers[node].flooder.duplicates().was_processed(network.now, &original);
    Flood { senders, receivers: (0..routers.len()).filter(has_it).collect() }
}
