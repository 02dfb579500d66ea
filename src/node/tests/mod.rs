//! Tests of whole nodes, with their packet paths, on a simulated network.
//!
//! This file builds meshes and sends packets through them. Hosts are numbered from 0, and host 0 is the
//! member n1. Every run is deterministic, so each bound on time or traffic has a snapshot of the exact figure
//! beside it.

mod batches;
mod expiry;
mod forwarding;
mod handshakes;
mod healing;
mod host;
mod logging;
mod membership;
mod meshing;
mod modes;
mod multicast;
mod recovery;
mod rotation;
mod security;
mod sessions;
mod signing;
mod status;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use expect_test::expect;

use self::host::{Host, PORT, index_of, underlay};
use super::Settings;
use crate::testing::{self, Conditions, Datagram, Network, Traffic, udp_packet};
use crate::time::Time;
use crate::trust::{Identity, NodeId};
use crate::{olsr, overlay};

/// The size of the IPv4 and UDP headers together.
const IPV4_UDP_HEADERS: usize = 28;
/// The size of the IPv6 and UDP headers together.
const IPV6_UDP_HEADERS: usize = 48;
/// The size of the Ethernet, IPv4 and UDP headers together.
const HEADERS: usize = 42;
/// The `run` of a host that a test has restarted. No test uses it as a first run.
const SECOND_RUN: u8 = 99;

/// Returns the IPv4 mesh address of host `index`.
fn address(index: usize) -> IpAddr {
    testing::host(index + 1)
}

/// Returns the IPv6 mesh address of host `index`.
fn address_v6(index: usize) -> IpAddr {
    format!("fd44::{:x}", index + 1).parse().unwrap()
}

fn node_id(index: usize) -> NodeId {
    NodeId::from_address(address(index)).unwrap()
}

/// Returns the usual identity of host `index`.
fn member(index: usize) -> Identity {
    testing::identity(&testing::secret(), index + 1)
}

fn members(count: usize) -> Vec<Identity> {
    (0..count).map(member).collect()
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Returns settings under which a node has only its configured links: no extra links and no shortcuts.
fn without_direct_paths() -> Settings {
    Settings {
        overlay: overlay::Settings { direct_paths: false, ..Default::default() },
        ..Settings::default()
    }
}

/// Builds a mesh in which the second host of each edge dials the first. Nothing has run yet.
fn mesh(hosts: usize, edges: &[(usize, usize)], settings: &Settings, seed: u64) -> Network<Host> {
    let mut network = Network::new(seed);
    for index in 0..hosts {
        let host = Host::new(Time::ZERO, index, member(index), settings.clone(), seed as u8);
        network.add(host, &[underlay(index)]);
        let mut peers = Vec::new();
        for &(peer, dialler) in edges {
            if dialler == index {
                network.connect(underlay(peer), underlay(index));
                peers.push(peer);
            }
        }
        dial(&mut network, index, &peers);
    }
    network
}

/// Returns the edges of a ring.
fn ring(hosts: usize) -> Vec<(usize, usize)> {
    (1..hosts).map(|index| (index - 1, index)).chain([(0, hosts - 1)]).collect()
}

/// Builds a chain in which each host dials the one before it. Nothing has run yet.
fn chain_of(identities: Vec<Identity>, settings: &Settings, seed: u64) -> Network<Host> {
    let mut network = Network::new(seed);
    for (index, identity) in identities.into_iter().enumerate() {
        network.add(Host::new(Time::ZERO, index, identity, settings.clone(), seed as u8), &[underlay(index)]);
        if index > 0 {
            network.connect(underlay(index - 1), underlay(index));
            dial(&mut network, index, &[index - 1]);
        }
    }
    network
}

/// Builds a chain without direct paths, and runs it until it has converged.
fn settled_chain(hosts: usize) -> Network<Host> {
    let mut network = chain_of(members(hosts), &without_direct_paths(), 1);
    network.run_for(millis(2000));
    network
}

/// Makes the hosts in `to` the configured peers of host `from`.
fn dial(network: &mut Network<Host>, from: usize, to: &[usize]) {
    let addresses: Vec<_> = to.iter().map(|&to| vec![SocketAddr::new(underlay(to), PORT)]).collect();
    network.with(from, |host, now| host.node.set_peers(now, addresses));
}

/// Makes host `gateway` announce exactly these prefixes.
fn announce(network: &mut Network<Host>, gateway: usize, prefixes: &[&str]) {
    let prefixes = prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect();
    network.with(gateway, |host, now| host.node.set_announced(now, prefixes));
}

fn send(network: &mut Network<Host>, from: usize, packet: &[u8]) {
    network.with(from, |host, now| host.send(now, packet));
}

/// Returns the packets that have come out at host `index` since the last call.
fn take_delivered(network: &mut Network<Host>, index: usize) -> Vec<Vec<u8>> {
    network.with(index, |host, _| std::mem::take(&mut host.out.delivered))
}

/// Returns whether `packet`, sent at `from`, comes out at `to` within 100 ms.
fn carries(network: &mut Network<Host>, from: usize, to: usize, packet: &[u8]) -> bool {
    send(network, from, packet);
    network.run_for(millis(100));
    take_delivered(network, to).iter().any(|delivered| delivered == packet)
}

/// Returns whether the mesh [`carries`] a small IPv4 packet from one host to another.
fn reaches(network: &mut Network<Host>, from: usize, to: usize) -> bool {
    carries(network, from, to, &udp_packet(address(from), address(to), b"hello"))
}

/// Runs for the whole of `span`, and returns after how many milliseconds `condition` began to hold for good.
fn run_and_time(
    network: &mut Network<Host>,
    span: Duration,
    condition: impl Fn(&Network<Host>) -> bool,
) -> u128 {
    let mut holds_from = 0;
    for elapsed in 0..span.as_millis() {
        if !condition(network) {
            holds_from = elapsed + 1;
        }
        network.run_for(millis(1));
    }
    holds_from
}

/// Returns whether every host has a path to every other.
fn has_converged(network: &Network<Host>) -> bool {
    let others = network.machines().len() - 1;
    network.machines().iter().all(|host| host.node.table().paths.len() == others)
}

/// Returns the host to which `from` passes packets for `to`.
fn next_hop(network: &Network<Host>, from: usize, to: usize) -> Option<usize> {
    let path = network.machines()[from].node.table().path(node_id(to)).ok()?;
    (0..network.machines().len()).find(|&index| node_id(index) == path.next_hop.terms.peer.id)
}

/// Starts to record every datagram, and discards any earlier record.
fn start_capture(network: &mut Network<Host>) {
    network.log = Some(Vec::new());
}

/// Stops recording, and returns the datagrams sent since [`start_capture`].
fn stop_capture(network: &mut Network<Host>) -> Vec<Datagram> {
    network.log.take().unwrap().into_iter().map(|(_, datagram)| datagram).collect()
}

/// Runs for `seconds`, and returns how many bytes a second each host sent, with all headers.
fn send_rates(network: &mut Network<Host>, seconds: usize) -> Vec<usize> {
    let mut bytes = vec![0; network.machines().len()];
    for _ in 0..seconds {
        start_capture(network);
        network.run_for(millis(1000));
        for datagram in stop_capture(network) {
            bytes[index_of(datagram.from)] += HEADERS + datagram.bytes.len();
        }
    }
    bytes.into_iter().map(|bytes| bytes / seconds).collect()
}

/// Tells each node its underlay address, and connects each pair for which `can_talk(earlier, later)` holds.
fn on_one_network(network: &mut Network<Host>, can_talk: impl Fn(usize, usize) -> bool) {
    for later in 0..network.machines().len() {
        network.with(later, |host, now| {
            host.node.handle_network_change(now, vec![SocketAddr::new(host.underlay, PORT)].into())
        });
        for earlier in 0..later {
            if can_talk(earlier, later) {
                network.connect(underlay(earlier), underlay(later));
            }
        }
    }
}

/// Returns the edges of a star around host 0.
fn star(hosts: usize) -> Vec<(usize, usize)> {
    (1..hosts).map(|index| (0, index)).collect()
}
