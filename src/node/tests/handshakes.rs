//! Tests of what a former member, which still has the gate's key, can make of a node's handshakes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicU64;

use super::*;
use crate::forward::Report;
use crate::node::Node;
use crate::overlay::frame::Kind;
use crate::overlay::{Endpoint, Envelope, Gate, KeyIndex, Via};
use crate::trust::{Entropy, derive};

/// The size of the fields before a handshake frame's body, and of the cookie that starts the
/// answer to a knock.
const ENVELOPE_SIZE: usize = 7;
const COOKIE_SIZE: usize = 16;

/// Knocks at `node` from `source`, and sends an initiation with the cookie. `number` makes the
/// frames distinct.
fn initiate(node: &mut Node, now: Time, source: SocketAddr, number: u64) {
    let gate = Gate::new(&member(0).mesh);
    let via = Via::Direct(Endpoint::from(source));
    let send = |node: &mut Node, kind, body: &[u8]| {
        let envelope = Envelope { kind, sender: [1, 2, 3].into(), receiver: KeyIndex::UNKNOWN, body };
        node.handle_report(now, Report::Handshake { via, frame: gate.emit(&envelope) });
    };
    let filler = number.to_be_bytes().repeat(6);
    send(node, Kind::Knock, &filler);
    let answer = std::iter::from_fn(|| node.poll_transmit()).find(|datagram| datagram.to.remote == source);
    let cookie = &answer.unwrap().frame[ENVELOPE_SIZE..][..COOKIE_SIZE];
    send(node, Kind::Initiation, &[cookie, &filler].concat());
}

/// Runs for `span`, while host 0 gets two initiations each millisecond from the addresses that
/// `source` gives.
fn flood(network: &mut Network<Host>, span: Duration, source: impl Fn(u64) -> IpAddr) {
    static SENT: AtomicU64 = AtomicU64::new(0);
    for _ in 0..span.as_millis() {
        for number in [(); 2].map(|()| SENT.fetch_add(1, Relaxed)) {
            network.with(0, |host, now| initiate(&mut host.node, now, (source(number), PORT).into(), number));
        }
        network.run_for(millis(1));
    }
}

#[test]
fn a_flood_from_one_network_does_not_keep_a_newcomer_out() {
    let in_one_network = |number| format!("2001:db8::{:x}", number as u16).parse().unwrap();
    let mut network = chain_of(members(2), &without_direct_paths(), 1);
    dial(&mut network, 1, &[]);
    flood(&mut network, millis(500), in_one_network);
    assert!(network.machines()[0].drops("over_limit") > 0);
    dial(&mut network, 1, &[0]);
    flood(&mut network, millis(20), in_one_network);
    assert!(network.machines()[0].node.overlay.peer(node_id(1)).is_some());
}

#[test]
fn a_flood_from_many_addresses_does_not_keep_a_neighbor_from_rotating_its_keys() {
    let anywhere = |number| underlay(1000 + number as usize % 5000);
    let mut settings = without_direct_paths();
    settings.overlay.rotate_after = millis(1000);
    let mut network = chain_of(members(2), &settings, 1);
    network.run_for(millis(100));
    let keys_made_at = |network: &Network<Host>| {
        network.machines()[0].node.overlay.peer(node_id(1)).unwrap().session.terms.created
    };
    flood(&mut network, millis(2400), anywhere);
    assert!(network.machines()[0].drops("over_limit") > 0);
    assert!(keys_made_at(&network) >= Time::ZERO + millis(2000), "{:?}", keys_made_at(&network));
}

#[test]
fn each_ephemeral_key_is_drawn_when_its_handshake_begins() {
    /// This stands for the kernel's generator, which differs in each copy of a snapshot from then on.
    static KERNEL_STATE: AtomicU64 = AtomicU64::new(0);
    let random = || *derive(b"kernel", &KERNEL_STATE.load(Relaxed).to_be_bytes());
    let ephemeral_key_of_copy = |copy| {
        KERNEL_STATE.store(0, Relaxed);
        let mut node =
            Node::new(Time::ZERO, member(0), Settings::default(), Entropy::Fresh(random), Arc::default());
        KERNEL_STATE.store(copy, Relaxed);
        node.overlay.request_keys(Time::ZERO, node_id(1));
        node.overlay.poll_transmit().unwrap().frame[ENVELOPE_SIZE + COOKIE_SIZE..][..32].to_vec()
    };
    assert_eq!(ephemeral_key_of_copy(1), ephemeral_key_of_copy(1));
    assert_ne!(ephemeral_key_of_copy(1), ephemeral_key_of_copy(2));
}

#[test]
fn a_configured_peer_that_is_also_remembered_gets_its_knock_over_tcp_in_time() {
    let mut network = chain_of(members(1), &Settings::default(), 1);
    let hub = SocketAddr::new(underlay(1), PORT);
    network.with(0, |host, mut now| {
        let node = &mut host.node;
        let deadline = now + millis(2000);
        node.recall(now, vec![crate::node::Remembered { id: node_id(1).0, endpoints: vec![hub] }]);
        node.set_peers(now, vec![vec![hub]]);
        while !std::iter::from_fn(|| node.poll_transmit()).any(|datagram| datagram.to.is_tcp) {
            now = now.max(node.poll_timeout());
            assert!(now < deadline, "only UDP has been tried");
            node.handle_timeout(now);
        }
    });
}
