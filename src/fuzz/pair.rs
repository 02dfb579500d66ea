//! Two nodes with their packet paths, joined by a perfect link.
//!
//! Member 1 is the target that is fuzzed. Member 2 is its peer, whose keys seal the fuzzer's frames so that
//! they get past authentication.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ed25519_dalek::SigningKey;

use super::members::member;
use crate::config::Setting;
use crate::forward::firewall::{Conntrack, Rule};
use crate::forward::multicast::FirstRelays;
use crate::forward::{Arrival, Forwarder, Received, Report, Run, Sink};
use crate::node::{Event, Node, Settings};
use crate::olsr::Mode;
use crate::olsr::wire::{Signature, Stamped};
use crate::overlay::frame::Kind;
use crate::packet::{Ecn, Mergeable, Offload, for_each_finished_packet};
use crate::time::Time;
use crate::trust::{Entropy, Rotation};

/// The member numbers of the two nodes.
pub const TARGET: u8 = 1;
pub const PEER: u8 = 2;

static PEERS_KEY: LazyLock<SigningKey> = LazyLock::new(|| member(PEER).key.signer());

/// Both hosts have joined this group.
pub const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));

const PORT: u16 = 6980;
/// This much time passes after each input. A series then lasts as long as a cookie is good.
const INPUT_SPACING: Duration = Duration::from_millis(40);
/// The target's firewall admits the sample packets, so that they reach all of its code.
const FIREWALL_RULES: [&str; 3] = ["n2=22/tcp", "n2=53/udp", "any=icmp"];
/// This many rounds of 10 ms are enough for a handshake and the first HELLOs.
const ROUNDS_TO_LINK: usize = 14;

/// This is above the serial numbers of the peer's own messages.
const FIRST_SERIAL: u64 = 1 << 32;

/// The target and its peer, on one virtual clock.
pub struct Pair {
    target: Host,
    peer: Host,
    now: Time,
    sent_by_peer: Vec<Vec<u8>>,
    /// The serial number of the last message that the fuzzer has had signed.
    serial: u64,
}

impl Pair {
    /// Creates a pair in which the peer is about to dial the target.
    pub fn new(mode: Mode) -> Self {
        let mut target = Host::new(TARGET, mode);
        let mut peer = Host::new(PEER, mode);
        let rules = FIREWALL_RULES.map(|rule| Rule::parse(rule).expect("the rule is valid"));
        target.node.set_rules(Time::ZERO, Some(rules.into()));
        for host in [&mut target, &mut peer] {
            host.node.set_groups(Time::ZERO, Some(&[GROUP]));
        }
        peer.node.set_peers(Time::ZERO, vec![vec![target.endpoint]]);
        Self { target, peer, now: Time::ZERO, sent_by_peer: Vec::new(), serial: FIRST_SERIAL }
    }

    /// Creates a pair that has keys and routes.
    pub fn linked(mode: Mode) -> Self {
        let mut pair = Self::new(mode);
        pair.run(ROUNDS_TO_LINK, Duration::from_millis(10));
        assert!(pair.is_linked());
        assert_eq!(pair.target.node.status().reachable_count(), 1);
        pair
    }

    pub fn is_linked(&self) -> bool {
        [&self.target, &self.peer]
            .iter()
            .all(|host| host.node.table().links.len() == 1 && host.node.status().reachable_count() > 0)
    }

    /// Runs `rounds` rounds of `span` each. In each, first the peer and then the target acts and sends.
    pub fn run(&mut self, rounds: usize, span: Duration) {
        for _ in 0..rounds {
            self.now = self.now + span / 2;
            for datagram in self.peer.act(self.now) {
                self.sent_by_peer.push(datagram.clone());
                self.send_to_target(datagram);
            }
            self.now = self.now + span / 2;
            for datagram in self.target.act(self.now) {
                let stride = datagram.len();
                self.peer.receive(self.now, self.target.endpoint, datagram, stride);
            }
        }
    }

    /// Gives the target a datagram from the peer's endpoint.
    pub fn send_to_target(&mut self, datagram: Vec<u8>) {
        let stride = datagram.len();
        self.send_run_to_target(datagram, stride);
    }

    /// Gives the target a run of datagrams that lie `stride` apart.
    pub fn send_run_to_target(&mut self, run: Vec<u8>, stride: usize) {
        self.target.receive(self.now, self.peer.endpoint, run, stride);
    }

    /// Gives the target one read of its TUN device.
    pub fn send_from_targets_host(&mut self, offload: Offload, packet: &[u8]) {
        let Host { node, forwarder, out, .. } = &mut self.target;
        forwarder.outbound(self.now, node.table(), offload, &mut packet.to_vec(), out);
    }

    /// Seals a frame with the peer's keys. The first of `bytes` is the frame's kind, and the rest its
    /// payload.
    pub fn seal(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let session = self.peer.node.table().sessions.values().next()?;
        session.seal_to_vec(Kind::of(bytes).ok()?, &bytes[1..]).ok()
    }

    /// Signs a message with the peer's key.
    pub fn sign(&mut self, item: Stamped) -> Stamped {
        self.serial += 1;
        let session = self.target.node.table().sessions.values().next();
        let run = session.map_or(0, |session| u64::from_be_bytes(session.terms.address_claim.boot.0));
        let signature = Signature::new(&PEERS_KEY, run, self.serial, item.stamp, &item.message);
        Stamped { signature: Some(signature.into()), ..item }
    }

    /// Returns the payload of a multicast frame in which the peer has signed `packet`.
    pub fn sign_packet(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        let signer = &self.peer.node.table().multicast.participation.as_ref()?.signer;
        signer.sign(packet, FirstRelays::NONE, &mut payload, &mut Vec::new());
        Some(payload)
    }

    pub fn rotate_target(&mut self, rotation: Rotation) {
        self.target.node.set_rotation(self.now, rotation);
    }

    pub fn olsr_sent_by_peer(&self) -> &[Vec<u8>] {
        &self.peer.olsr_sent
    }

    /// Returns every datagram that the peer has sent of its own accord.
    pub fn sent_by_peer(&self) -> &[Vec<u8>] {
        &self.sent_by_peer
    }

    /// Lets the input take effect, and then checks that the target can still describe itself.
    pub fn finish(&mut self) {
        self.run(1, INPUT_SPACING);
        self.describe_target();
    }

    /// Does the same with no part for the peer.
    pub fn finish_alone(&mut self) {
        self.now = self.now + INPUT_SPACING;
        self.target.act(self.now);
        self.describe_target();
    }

    fn describe_target(&self) {
        let status = self.target.node.status();
        status.neighbors();
        status.routes();
        status.topology();
        status.multicast();
        for member in status.known_members() {
            status.describe(member);
        }
    }
}

/// One node with its packet path.
struct Host {
    endpoint: SocketAddr,
    node: Node,
    forwarder: Forwarder,
    out: Outputs,
    olsr_sent: Vec<Vec<u8>>,
}

impl Host {
    fn new(number: u8, mode: Mode) -> Self {
        let identity = member(number);
        let mut settings = Settings::default();
        settings.routing.mode = mode;
        let conntrack = Arc::new(Conntrack::new([1; 16]));
        Self {
            endpoint: ([198, 18, 0, number], PORT).into(),
            forwarder: Forwarder::new(Arc::default(), conntrack, PORT, Mergeable::TcpAndUdp),
            node: Node::new(Time::ZERO, identity, settings, Entropy::new([number; 32]), Arc::default()),
            out: Outputs::default(),
            olsr_sent: Vec::new(),
        }
    }

    fn receive(&mut self, now: Time, from: SocketAddr, mut buffer: Vec<u8>, stride: usize) {
        let arrival = Arrival { now, from: from.into(), ecn: Ecn::default() };
        let run = Received { arrival, bytes: 0..buffer.len(), stride };
        self.forwarder.inbound(now, self.node.table(), &mut buffer, [run], &mut self.out);
        self.forwarder.flush(self.node.table(), &mut self.out);
        while let Some(report) = self.out.reports.pop_front() {
            self.node.handle_report(now, report);
        }
    }

    /// Runs the timers, and returns all the datagrams that are waiting to be sent.
    fn act(&mut self, now: Time) -> Vec<Vec<u8>> {
        self.node.handle_timeout(now);
        self.forwarder.release_held(now, self.node.table(), &mut self.out);
        self.forwarder.flush(self.node.table(), &mut self.out);
        while let Some(event) = self.node.poll_event() {
            if let Event::Olsr { from, packet, .. } = event
                && from == self.node.own().id.address()
            {
                self.olsr_sent.push(packet);
            }
        }
        let mut datagrams = Vec::new();
        while let Some(control) = self.node.poll_transmit() {
            datagrams.push(control.frame);
        }
        datagrams.append(&mut self.out.datagrams);
        datagrams
    }
}

/// What a packet path has put out.
#[derive(Default)]
struct Outputs {
    datagrams: Vec<Vec<u8>>,
    reports: VecDeque<Report>,
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        for run in runs {
            self.datagrams.extend(buffer[run.bytes.clone()].chunks(run.stride).map(Vec::from));
        }
    }

    /// Checks that whatever reaches the host could be written to a TUN device and segmented there.
    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        offload.emit(packet);
        assert!(for_each_finished_packet(offload, packet, &mut Vec::new(), |_| ()).is_ok());
    }

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}
