//! Routers that restart, lose refreshes, or receive damaged packets.

use std::time::Duration;

use expect_test::expect;
use fastrand::Rng;
use ipnetwork::IpNetwork;

use super::{assert_shortest_routes, chain, logged, mesh, secs};
use crate::olsr::wire::{Family, Kind, Packet, Sequence};
use crate::olsr::{HysteresisSettings, Period, Router, Settings};
use crate::testing::{Datagram, host};
use crate::time::Time;

/// Replaces node 3's router with a new one, whose message numbers and ANSN are `offset` ahead of the old
/// one's.
fn restart_node_3(router: &mut Router, now: Time, seed: u64, offset: u16) {
    let next_message = router.outbox.originate(Kind::TC, 1, secs(1), [].into()).sequence;
    let ansn = router.own_links.tc().ansn;
    *router = Router::new(now, host(3), &[], Settings::default(), seed);
    router.outbox.restart_messages_at(Sequence(next_message.0.wrapping_add(offset)));
    router.own_links.restart_ansn_at(Sequence(ansn.0.wrapping_add(offset)));
}

fn holds_hello(datagram: &Datagram) -> bool {
    let packet = Packet::parse(Family::V4, &datagram.bytes).unwrap();
    packet.messages.iter().any(|message| message.kind == Kind::HELLO)
}

#[test]
fn a_restart_at_any_sequence_number_leaves_nothing_stale_and_causes_no_storm() {
    let old_networks: [IpNetwork; 1] = ["192.0.2.0/24".parse().unwrap()];
    let mut message_counts = Vec::new();
    let mut summary_counts = Vec::new();
    for (seed, offset) in (0..).zip([0, 1, 5, 100, 32767, 32768, 32769, 65400, 65530, 65535]) {
        let mut edges = chain(7);
        let mut network = mesh(seed, &edges, host, |_| Settings::default());
        // The first run gets through many versions, and its last messages are still under way.
        for flap in 0..9 {
            let networks: &[IpNetwork] = if flap % 2 == 0 { &old_networks } else { &[] };
            network.log = Some(Vec::new());
            network.with(3, |router, now| router.set_networks(now, networks));
            network.run_for(secs(1));
        }
        let stragglers = network.log.replace(Vec::new()).unwrap();

        // The second run has lost a neighbour, and the network that it announced.
        edges.remove(&(3, 4));
        edges.insert((3, 5));
        network.disconnect(host(3), host(4));
        network.connect(host(3), host(5));
        network.with(3, |router, now| restart_node_3(router, now, 1000 + seed, offset));
        network.with(4, |router, now| router.handle_link_down(now, host(4), host(3)));
        network.with(2, |router, now| router.handle_link_up(now, host(2), host(3)));
        network.run_for(Duration::from_millis(50));
        for (_, datagram) in stragglers {
            if !holds_hello(&datagram) {
                network.send(datagram);
            }
        }
        network.run_for(Duration::from_millis(1950));

        assert_shortest_routes(&network, &edges, &format!("offset {offset}"));
        for router in network.machines() {
            assert!(router.gateways(&router.routes()).is_empty(), "offset {offset}");
        }
        let messages = logged(&mut network).len();
        assert!(messages < 600, "offset {offset}: a storm");
        network.run_for(secs(2000));
        // A few are due when a withdrawal expires at one node just before the next. Endless ones would be
        // thousands.
        let summaries = logged(&mut network).iter().filter(|sent| sent.message.kind == Kind::SUMMARY).count();
        assert!(summaries < 100, "offset {offset}: {summaries} summaries");
        message_counts.push(messages);
        summary_counts.push(summaries);
    }
    expect!["[200, 211, 189, 221, 204, 206, 201, 199, 188, 204]"].assert_eq(&format!("{message_counts:?}"));
    expect!["[0, 0, 0, 0, 0, 0, 0, 0, 0, 0]"].assert_eq(&format!("{summary_counts:?}"));
}

#[test]
fn routes_outlast_hours_in_which_refreshes_get_lost() {
    let hello = Period { interval: secs(2), hold: secs(30) };
    let mut network = mesh(1, &chain(10), host, |_| Settings { hello, ..Settings::default() });
    network.run_for(secs(5));
    network.loss = 0.2;
    for second in 0..5 * 3600 {
        network.run_for(secs(1));
        assert_eq!(network.machines()[0].routes().hosts.len(), 9, "at {second} s");
    }
}

#[test]
fn damaged_packets_never_panic_a_router() {
    let hysteresis = Some(HysteresisSettings::default());
    let mut network = mesh(1, &chain(4), host, |_| Settings { hysteresis, ..Settings::default() });
    network.log = Some(Vec::new());
    let networks = ["10.0.0.0/8".parse().unwrap(), "::/0".parse().unwrap()];
    network.with(0, |router, now| router.set_networks(now, &networks));
    network.run_for(secs(10));
    let samples = network.log.take().unwrap();

    let mut rng = Rng::with_seed(1);
    let mut now = network.now;
    let mut router = Router::new(now, host(1), &[], Settings::default(), 1);
    let mut refused = 0;
    for _ in 0..100_000 {
        let (_, Datagram { from, mut bytes, .. }) = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.u8(..4) {
            let index = rng.usize(..bytes.len());
            bytes[index] = rng.u8(..);
        }
        now = now + Duration::from_millis(rng.u64(..20));
        if router.handle_packet(now, host(1), from, &bytes).is_err() {
            refused += 1;
        }
        router.handle_timeout(now);
        while router.poll_transmit().is_some() {}
        assert!(router.poll_timeout() > now);
    }
    assert!((1000..90_000).contains(&refused));
    expect!["18056"].assert_eq(&refused.to_string());
}
