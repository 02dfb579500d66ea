//! Whole nodes, with their packet paths, on a simulated network.

mod forwarding;
mod healing;
mod membership;
mod meshing;
mod modes;
mod security;
mod sessions;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::*;
use crate::forward::firewall::Conntrack;
use crate::forward::{Arrival, Forwarder, Run, Sink};
use crate::overlay::Gate;
use crate::packet::{Ecn, Offload, for_each_wire_packet};
use crate::testing::{self, Conditions, Datagram, Machine, Network, host, udp_packet};

const PORT: u16 = 6980;

#[derive(Default)]
struct Outputs {
    datagrams: VecDeque<(IpAddr, Vec<u8>)>,
    reports: VecDeque<Report>,
    delivered: Vec<Vec<u8>>,
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        for run in runs {
            self.datagrams.extend(
                buffer[run.bytes.clone()]
                    .chunks(run.stride)
                    .map(|bytes| (run.endpoint.remote.ip(), bytes.to_vec())),
            );
        }
    }

    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        for_each_wire_packet(offload, packet, &mut Vec::new(), |plain| self.delivered.push(plain.to_vec()))
            .unwrap();
    }

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}

struct Host {
    underlay: IpAddr,
    node: Node,
    forwarder: Forwarder,
    out: Outputs,
    links_lost: usize,
    conflicts: Vec<AddressConflict>,
}

impl Host {
    fn new(now: Time, index: usize, identity: Identity, settings: Settings, run: u8) -> Self {
        let counters = Arc::new(Counters::default());
        let forwarder = Forwarder::new(
            Gate::new(&identity.mesh),
            counters.clone(),
            Arc::new(Conntrack::new([run; 16])),
            PORT,
            true,
        );
        let mut seed = [run; 32];
        seed[..8].copy_from_slice(&index.to_be_bytes());
        Self {
            underlay: underlay(index),
            node: Node::new(now, identity, settings, seed, counters),
            forwarder,
            out: Outputs::default(),
            links_lost: 0,
            conflicts: Vec::new(),
        }
    }

    fn send(&mut self, now: Time, packet: &[u8]) {
        self.forwarder.outbound(now, self.node.table(), Offload::None, packet, &mut self.out);
        self.settle(now);
    }

    fn settle(&mut self, now: Time) {
        while let Some(report) = self.out.reports.pop_front() {
            self.node.handle_report(now, report);
        }
        self.forwarder.release_held(now, self.node.table(), &mut self.out);
        self.forwarder.flush(&mut self.out);
        for event in self.node.events.drain(..) {
            match event {
                Event::LinkDown(..) => self.links_lost += 1,
                Event::AddressConflict(conflict) => self.conflicts.push(conflict),
                _ => {}
            }
        }
    }

    fn drops(&self, reason: &str) -> u64 {
        self.node.counters.drops()[reason]
    }

    fn all_drops(&self) -> u64 {
        self.node.counters.drops().values().sum()
    }
}

impl Machine for Host {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, _: IpAddr, mut bytes: Vec<u8>) {
        let stride = bytes.len();
        self.forwarder.inbound(
            self.node.table(),
            Arrival { now, from: SocketAddr::new(from, PORT).into(), ecn: Ecn::default() },
            &mut bytes,
            stride,
            &mut self.out,
        );
        self.settle(now);
    }

    fn handle_timeout(&mut self, now: Time) {
        self.node.handle_timeout(now);
        self.settle(now);
    }

    fn poll_timeout(&self) -> Time {
        self.node.poll_timeout().min(self.forwarder.poll_timeout())
    }

    fn poll_datagram(&mut self) -> Option<Datagram> {
        let control = std::iter::from_fn(|| self.node.poll_transmit())
            .find(|sent| !sent.to.is_tcp)
            .map(|sent| (sent.to.remote.ip(), sent.frame));
        let (to, bytes) = control.or_else(|| self.out.datagrams.pop_front())?;
        Some(Datagram { from: self.underlay, to: Some(to), bytes })
    }
}

fn underlay(index: usize) -> IpAddr {
    Ipv4Addr::from_bits(0xc612_0000 + index as u32).into()
}

/// The mesh address of machine `index`.
fn address(index: usize) -> IpAddr {
    host(index + 1)
}

fn member(index: usize) -> Identity {
    testing::identity(&testing::secret(), index + 1)
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn dial(network: &mut Network<Host>, from: usize, to: &[usize]) {
    let addresses: Vec<_> = to.iter().map(|&to| vec![SocketAddr::new(underlay(to), PORT)]).collect();
    network.with(from, |host, now| host.node.set_peers(now, addresses));
}

/// Keeps to the configured links.
fn fixed() -> Settings {
    Settings {
        overlay: overlay::Settings { direct_paths: false, ..Default::default() },
        ..Settings::default()
    }
}

/// On each edge the later node dials the earlier. Nothing has run yet.
fn mesh(nodes: usize, edges: &[(usize, usize)], settings: &Settings, seed: u64) -> Network<Host> {
    let mut network = Network::new(seed);
    for index in 0..nodes {
        network.add(
            Host::new(Time::ZERO, index, member(index), settings.clone(), seed as u8),
            &[underlay(index)],
        );
        let earlier: Vec<_> =
            edges.iter().filter(|&&(_, later)| later == index).map(|&(earlier, _)| earlier).collect();
        earlier.iter().for_each(|&other| network.connect(underlay(other), underlay(index)));
        dial(&mut network, index, &earlier);
    }
    network
}

fn ring(nodes: usize) -> Vec<(usize, usize)> {
    (1..nodes).map(|node| (node - 1, node)).chain([(0, nodes - 1)]).collect()
}

/// Each node dials the one before it. Nothing has run yet.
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

fn settled_chain(nodes: usize) -> Network<Host> {
    let mut network = chain_of((0..nodes).map(member).collect(), &fixed(), 1);
    network.run_for(millis(2000));
    network
}

fn take_delivered(network: &mut Network<Host>, index: usize) -> Vec<Vec<u8>> {
    network.with(index, |host, _| std::mem::take(&mut host.out.delivered))
}

/// Whether `packet`, sent at `from`, comes out at `to` within 100 ms.
fn carries(network: &mut Network<Host>, from: usize, to: usize, packet: &[u8]) -> bool {
    network.with(from, |host, now| host.send(now, packet));
    network.run_for(millis(100));
    take_delivered(network, to).iter().any(|delivered| delivered == packet)
}

fn reaches(network: &mut Network<Host>, from: usize, to: usize) -> bool {
    carries(network, from, to, &udp_packet(address(from), address(to), b"hello"))
}
