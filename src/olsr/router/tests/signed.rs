//! Tests of routers that sign among routers that, like tunhop 0.1, know nothing of signatures.

use ed25519_dalek::SigningKey;

use super::*;
use crate::olsr::tuning::SMALL_MESH;
use crate::olsr::wire::{Bytes, Envelope, Holdings};
use crate::olsr::{Mode, OwnKey, Refusal, Registry, Speaker};

/// Believes every node info. One holds its node's number, and then 1 if that node signs.
struct Credulous;

fn key_of(node: u8) -> SigningKey {
    SigningKey::from_bytes(&[node; 32])
}

impl Registry for Credulous {
    type NodeInfo = Speaker;

    fn read(&mut self, _: IpAddr, body: &Bytes) -> Result<(Speaker, Speaker), Refusal> {
        let speaker =
            Speaker { key: key_of(body[0]).verifying_key(), run: 0, signs: body[1] == 1, may_announce: true };
        Ok((speaker, speaker))
    }

    fn admit(&mut self, _: Time, speaker: Speaker) -> Speaker {
        speaker
    }
}

struct Member {
    router: Router,
    signs: bool,
}

impl Machine for Member {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, to: IpAddr, bytes: Vec<u8>) {
        if !self.signs {
            return self.router.handle_datagram(now, from, to, without_weights(&bytes));
        }
        let envelope = Envelope::parse_signed(Family::V4, &bytes).unwrap();
        self.router.handle_signed(now, from, &envelope, &mut Credulous).unwrap();
        assert!(!self.router.take_refusals().contains(&Refusal::Forged));
    }

    fn handle_timeout(&mut self, now: Time) {
        self.router.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Time {
        self.router.poll_timeout()
    }

    fn poll_datagram(&mut self) -> Option<Datagram> {
        let datagram = self.router.poll_datagram()?;
        Some(if self.signs {
            datagram
        } else {
            Datagram { bytes: without_weights(&datagram.bytes), ..datagram }
        })
    }
}

/// Returns the packet with its digests as tunhop 0.1 writes and reads them. That rules out
/// outlines and receipts.
fn without_weights(bytes: &[u8]) -> Vec<u8> {
    let mut packet = Packet::parse(Family::V4, bytes).unwrap();
    for message in packet.messages.iter_mut().filter(|message| message.kind == Kind::DIGEST) {
        message.body = Holdings { weight: None, ..Holdings::parse(&message.body).unwrap() }.emit();
    }
    packet.emit()
}

fn add_member(network: &mut Network<Member>, settings: &Settings, signs: bool) {
    let node = network.machines().len();
    let own_key = OwnKey { key: key_of(node as u8), run: 0, first_count: 1 << 30 };
    let mut router = if signs {
        Router::signing(network.now, host(node), settings.clone(), node as u64, own_key)
    } else {
        Router::new(network.now, host(node), &[], settings.clone(), node as u64)
    };
    router.set_node_info(network.now, vec![node as u8, signs.into()]);
    network.add(Member { router, signs }, &[host(node)]);
    if node > 0 {
        network.connect(host(node - 1), host(node));
    }
}

#[test]
fn signatures_cross_relays_that_cannot_read_them_and_all_fall_silent() {
    let prefixes = Vec::from_iter((0..2000).map(|number| host(1000 + number).into()));
    for seed in 0..32 {
        let (_, mode) = Mode::ALL[seed / 8 % 3];
        let (_, timers) = Timers::ALL[seed / 4 % 2];
        let (_, metric) = Metric::ALL[seed / 2 % 2];
        let settings = Settings { mode, timers, metric, has_link_layer: true, ..Settings::default() };
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let mut network = Network::new(seed as u64);
        for signs in [true, false, rng.bool(), rng.bool(), rng.bool(), false] {
            add_member(&mut network, &settings, signs);
        }
        network.with(0, |member, now| member.router.set_networks(now, &prefixes));
        network.loss = 0.1;
        network.run_for(secs(30));
        // This one gets everything from the archive of a relay that keeps signatures apart from
        // their messages.
        add_member(&mut network, &settings, true);
        network.run_for(secs(10));
        network.loss = 0.0;
        network.run_for(secs(60));

        network.log = Some(Vec::new());
        network.run_for(secs(30));
        for (_, datagram) in network.log.take().unwrap() {
            let messages = Packet::parse(Family::V4, &datagram.bytes).unwrap().messages;
            assert!(messages.iter().all(|message| message.kind != Kind::SUMMARY), "seed {seed}");
        }
        for (node, Member { router, .. }) in network.machines().iter().enumerate().skip(1) {
            let routes = router.routes();
            assert_eq!(routes.hosts.len(), 6, "seed {seed}: {node}");
            assert_eq!(router.gateways(&routes).len(), prefixes.len(), "seed {seed}: {node}");
        }
    }
}

#[test]
fn neighbors_that_cannot_agree_compare_ever_more_seldom() {
    let mut network = Network::new(1);
    for signs in [true, false, false] {
        add_member(&mut network, &Settings::default(), signs);
    }
    // The last claims to sign, so the first refuses all its bulletins, which the second keeps.
    network.with(2, |member, now| member.router.set_node_info(now, vec![2, 1]));
    network.run_for(secs(300));
    network.log = Some(Vec::new());
    network.run_for(secs(300));
    let packets = network.log.take().unwrap().into_iter();
    let messages =
        packets.flat_map(|(_, datagram)| Packet::parse(Family::V4, &datagram.bytes).unwrap().messages);
    let summaries = messages.filter(|message| message.kind == Kind::SUMMARY && message.originator == host(0));
    assert_eq!(summaries.count(), 5);
}

#[test]
fn a_large_mesh_marks_its_mprs_in_their_costs_and_sends_tcs_only_for_a_member_that_cannot_sign() {
    const MEMBERS: usize = SMALL_MESH as usize + 5;
    let settings = Settings { has_link_layer: true, ..Settings::default() };
    let mut network = Network::new(1);
    for _ in 0..MEMBERS {
        add_member(&mut network, &settings, true);
    }
    let has_tc = |network: &Network<Member>| {
        network.machines()[0].router.remote.topology.iter().any(|(node, ..)| node == host(20))
    };
    network.run_for(secs(100));
    let first = &network.machines()[0].router;
    assert!(!has_tc(&network));
    assert_eq!(first.routes().hosts.len(), MEMBERS - 1);
    assert_eq!([20, MEMBERS - 1].map(|node| first.is_anyones_mpr(host(node))), [true, false]);

    add_member(&mut network, &settings, false);
    network.run_for(secs(100));
    assert!(has_tc(&network));
}

#[test]
fn with_rfc_timers_a_lost_link_to_a_selector_is_told_within_maxjitter_at_each_hop() {
    let settings = Settings { timers: Timers::Rfc, has_link_layer: true, ..Settings::default() };
    for phase in 0..5 {
        let mut network = Network::new(phase);
        for _ in 0..4 {
            add_member(&mut network, &settings, true);
        }
        network.run_for(secs(30 + phase));
        let reaches_last =
            |network: &Network<Member>| network.machines()[0].router.routes().hosts.contains_key(&host(3));
        assert!(reaches_last(&network));
        network.disconnect(host(2), host(3));
        network.with(2, |member, now| member.router.handle_link_down(now, host(2), host(3)));
        network.run_for(settings.max_jitter * 2 + Duration::from_millis(50));
        assert!(!reaches_last(&network), "phase {phase}");
    }
}
