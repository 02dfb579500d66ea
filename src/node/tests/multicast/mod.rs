//! Tests of multicast and broadcast. This file builds meshes in which hosts take part.

mod floods;
mod security;
mod streams;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;

use super::*;
use crate::olsr::Mode;
use crate::overlay::frame::Kind;

const GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 1, 2, 3));
const MDNS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(224, 0, 0, 251));

/// Builds a mesh in `mode`, and runs it until it has converged. No host takes part yet.
fn settled(hosts: usize, edges: &[(usize, usize)], mode: Mode, seed: u64) -> Network<Host> {
    let routing = olsr::Settings { mode, cluster_radius: 2, ..Default::default() };
    let mut network = mesh(hosts, edges, &Settings { routing, ..without_direct_paths() }, seed);
    // A link then keeps its packets in order.
    network.delay = 500..501;
    network.run_for(millis(5000));
    network
}

/// Returns the edges of a square grid.
fn grid(side: usize) -> Vec<(usize, usize)> {
    let across = (0..side * side).filter(|index| index % side > 0).map(|index| (index - 1, index));
    across.chain((side..side * side).map(|index| (index - side, index))).collect()
}

/// Returns the edges of a connected graph, in which each host links to as many as `links` earlier ones.
fn random_graph(hosts: usize, links: usize, rng: &mut Rng) -> Vec<(usize, usize)> {
    let diallers = (1..hosts).flat_map(|index| std::iter::repeat_n(index, links));
    Vec::from_iter(BTreeSet::from_iter(diallers.map(|index| (rng.usize(..index), index))))
}

/// Has each of `hosts` take part with these `groups`, and waits until the mesh knows.
fn join(network: &mut Network<Host>, hosts: impl IntoIterator<Item = usize>, groups: &[IpAddr]) {
    for index in hosts {
        network.with(index, |host, now| host.node.set_groups(now, Some(groups)));
    }
    network.run_for(millis(1000));
}

/// Returns a packet from host `from` that holds `number`.
fn numbered(from: usize, to: IpAddr, number: u32) -> Vec<u8> {
    let source = if to.is_ipv4() { address(from) } else { address_v6(from) };
    udp_packet(source, to, &number.to_be_bytes())
}

/// Sends a packet for each of `numbers`, one every 10 ms.
fn stream(network: &mut Network<Host>, from: usize, to: IpAddr, numbers: Range<u32>) {
    for number in numbers {
        send(network, from, &numbered(from, to, number));
        network.run_for(millis(10));
    }
}

/// Returns the numbers of the packets that have come out at host `index` since the last call.
fn take_numbers(network: &mut Network<Host>, index: usize) -> Vec<u32> {
    let packets = take_delivered(network, index);
    packets.iter().map(|packet| u32::from_be_bytes(*packet.last_chunk().unwrap())).collect()
}

/// Stops the capture, and returns how many multicast frames have gone from each host to each other.
fn transmissions(network: &mut Network<Host>) -> BTreeMap<(usize, usize), usize> {
    let mut counts = BTreeMap::new();
    for datagram in stop_capture(network).iter().filter(|datagram| is_multicast_frame(datagram)) {
        *counts.entry((index_of(datagram.from), index_of(datagram.to.unwrap()))).or_default() += 1;
    }
    counts
}

fn is_multicast_frame(datagram: &Datagram) -> bool {
    Kind::of(&datagram.bytes) == Ok(Kind::Multicast)
}

fn drops(network: &Network<Host>, index: usize, reason: &str) -> u64 {
    network.machines()[index].drops(reason)
}
