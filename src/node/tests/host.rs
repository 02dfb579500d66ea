//! One simulated host: a node, its packet path, and a record of what they put out.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::forward::firewall::Conntrack;
use crate::forward::{Arrival, Forwarder, Received, Report, Run, Sink, Table};
use crate::node::inquiry::Answer;
use crate::node::status::Status;
use crate::node::{AddressConflict, Event, Node, Settings};
use crate::overlay::Counters;
use crate::packet::{Ecn, Mergeable, Offload, for_each_finished_packet};
use crate::testing::{Datagram, Liar, Machine};
use crate::time::Time;
use crate::trust::{Entropy, Identity};

/// The UDP port of every simulated host.
pub const PORT: u16 = 6980;

/// A datagram that the packet path wants sent.
pub struct Outgoing {
    to: IpAddr,
    pub bytes: Vec<u8>,
}

/// What the packet path has put out and the test has not yet taken.
#[derive(Default)]
pub struct Outputs {
    pub datagrams: VecDeque<Outgoing>,
    pub reports: VecDeque<Report>,
    /// How many runs each call of `transmit` had.
    pub transmits: Vec<usize>,
    /// How many calls of `deliver` there were.
    pub writes: usize,
    /// The packets that would have been written to the TUN device.
    pub delivered: Vec<Vec<u8>>,
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        self.transmits.push(runs.len());
        for run in runs {
            for bytes in buffer[run.bytes.clone()].chunks(run.stride) {
                self.datagrams.push_back(Outgoing { to: run.endpoint.remote.ip(), bytes: bytes.to_vec() });
            }
        }
    }

    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        self.writes += 1;
        for_each_finished_packet(offload, packet, &mut Vec::new(), |packet| {
            self.delivered.push(packet.to_vec())
        })
        .unwrap();
    }

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}

/// A node with its packet path, joined as the agent joins them.
pub struct Host {
    pub underlay: IpAddr,
    pub node: Node,
    pub out: Outputs,
    /// How many times a link has gone down.
    pub links_lost: usize,
    pub conflicts: Vec<AddressConflict>,
    /// The outcome of each finished inquiry, by its number.
    pub answers: BTreeMap<u32, Option<Answer>>,
    /// While this is `Some`, it hears the host's OLSR packets.
    pub liar: Option<Liar>,
    forwarder: Forwarder,
    counters: Arc<Counters>,
    /// How long the next datagram has waited in the socket.
    waited: Duration,
}

impl Host {
    /// Starts host `index`. A restart needs a new `run`, which seeds its keys and its boot id.
    pub fn new(now: Time, index: usize, identity: Identity, settings: Settings, run: u8) -> Self {
        let counters = Arc::new(Counters::default());
        let conntrack = Arc::new(Conntrack::new([run; 16]));
        let forwarder = Forwarder::new(counters.clone(), conntrack, PORT, Mergeable::TcpAndUdp);
        let mut seed = [run; 32];
        seed[..8].copy_from_slice(&(index as u64).to_be_bytes());
        Self {
            underlay: underlay(index),
            node: Node::new(now, identity, settings, Entropy::new(seed), counters.clone()),
            out: Outputs::default(),
            links_lost: 0,
            conflicts: Vec::new(),
            answers: BTreeMap::new(),
            liar: None,
            forwarder,
            counters,
            waited: Duration::ZERO,
        }
    }

    pub fn status(&self) -> Status<'_> {
        self.node.status()
    }

    /// Sends a packet as a program on the host would.
    pub fn send(&mut self, now: Time, packet: &[u8]) {
        self.read_from_tun(now, Offload::None, packet);
        self.settle(now);
    }

    /// Gives the packet path one read of the TUN device, and leaves the batch unfinished.
    pub fn read_from_tun(&mut self, now: Time, offload: Offload, packet: &[u8]) {
        self.forwarder.outbound(now, self.node.table(), offload, &mut packet.to_vec(), &mut self.out);
    }

    /// Gives the packet path one batch of `runs` from host `from`, each with the size of its first datagram
    /// as its stride, and finishes the batch.
    pub fn receive_runs(&mut self, now: Time, from: usize, runs: &[&[Vec<u8>]]) {
        /// Runs lie apart in a real buffer too.
        const GAP: usize = 100;
        let arrival =
            Arrival { now, from: SocketAddr::new(underlay(from), PORT).into(), ecn: Ecn::default() };
        let mut buffer = Vec::new();
        let mut received = Vec::new();
        for run in runs {
            let start = buffer.len();
            buffer.extend(run.concat());
            received.push(Received { arrival, bytes: start..buffer.len(), stride: run[0].len() });
            buffer.extend([0; GAP]);
        }
        self.forwarder.inbound(now, self.node.table(), &mut buffer, received, &mut self.out);
        self.settle(now);
    }

    /// Finishes a batch: passes its reports to the node, flushes it, and records the node's events.
    pub fn settle(&mut self, now: Time) {
        while let Some(report) = self.out.reports.pop_front() {
            self.node.handle_report(now, report);
        }
        self.forwarder.release_held(now, self.node.table(), &mut self.out);
        self.forwarder.flush(self.node.table(), &mut self.out);
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::LinkDown(..) => self.links_lost += 1,
                Event::AddressConflict(conflict) => self.conflicts.push(conflict),
                Event::Answer(number, answer) => {
                    self.answers.insert(number, answer);
                }
                Event::Olsr { packet, .. } => self.liar.iter_mut().for_each(|liar| liar.hear(&packet)),
                _ => {}
            }
        }
    }

    /// Makes the packet path use a table that the node would never build.
    pub fn force_table(&mut self, table: Table) {
        self.node.publisher.force_table(table);
    }

    /// Returns how many packets the host has dropped for `reason`.
    pub fn drops(&self, reason: &str) -> u64 {
        self.counters.drops()[reason]
    }

    pub fn all_drops(&self) -> u64 {
        self.counters.drops().values().sum()
    }
}

impl Machine for Host {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, _: IpAddr, mut bytes: Vec<u8>) {
        let from = SocketAddr::new(from, PORT).into();
        let arrival = Arrival { now: now - std::mem::take(&mut self.waited), from, ecn: Ecn::default() };
        self.forwarder.inbound_datagram(self.node.table(), arrival, &mut bytes, &mut self.out);
        self.settle(now);
    }

    fn handle_wait(&mut self, waited: Duration) {
        self.waited = waited;
    }

    fn handle_timeout(&mut self, now: Time) {
        self.node.handle_timeout(now);
        self.settle(now);
    }

    fn poll_timeout(&self) -> Time {
        self.node.poll_timeout().min(self.forwarder.poll_timeout())
    }

    /// Control frames go before data. The simulated network has no TCP, so frames for TCP are lost.
    fn poll_datagram(&mut self) -> Option<Datagram> {
        while let Some(control) = self.node.poll_transmit() {
            if !control.to.is_tcp {
                let to = Some(control.to.remote.ip());
                return Some(Datagram { from: self.underlay, to, bytes: control.frame });
            }
        }
        let Outgoing { to, bytes } = self.out.datagrams.pop_front()?;
        Some(Datagram { from: self.underlay, to: Some(to), bytes })
    }
}

/// Returns the underlay address of host `index`, from the benchmarking range of RFC 2544.
pub fn underlay(index: usize) -> IpAddr {
    let [high, low] = (index as u16).to_be_bytes();
    [198, 18, high, low].into()
}

/// Returns the index of the host that has an [`underlay`] address.
pub fn index_of(underlay: IpAddr) -> usize {
    let IpAddr::V4(address) = underlay else { panic!("{underlay} is no underlay address") };
    let [_, _, high, low] = address.octets();
    u16::from_be_bytes([high, low]).into()
}
