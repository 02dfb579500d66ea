//! Revocations and conflicts.

use super::*;
use crate::olsr::{Mode, Timers};
use crate::trust::{Admission, Claims, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, NodeKey};

/// With the claims of machine `like`, under a key of its own.
fn invited_like(like: usize, serial: u64) -> Identity {
    let claims = Claims { admission: Admission::Invited(serial), ..member(like).certificate.claims.clone() };
    testing::secret().enroll(NodeKey::from_random([serial as u8 + 100; 32]), claims)
}

fn yields(network: &Network<Host>) -> Vec<Option<bool>> {
    network.machines().iter().map(|host| host.conflicts.first().map(|conflict| conflict.must_yield)).collect()
}

#[test]
fn a_revocation_crosses_ten_lossy_links_within_five_seconds_and_ends_conversations() {
    for seed in 0..5 {
        let mut network = chain_of((0..11).map(member).collect(), &fixed(), seed);
        network.run_for(millis(3000));
        assert!(reaches(&mut network, 10, 9) && reaches(&mut network, 10, 8));
        network.loss = 0.1;
        let revocation = testing::secret().revoke(&member(10).certificate);
        network.with(0, |host, now| host.node.revoke(now, vec![revocation]).unwrap());
        network.run_for(millis(5000));
        let has_no_session = |host: &Host| {
            host.node.table().sessions.values().all(|session| session.terms.peer.name().as_str() != "n11")
        };
        assert!(
            network.machines()[..10]
                .iter()
                .all(|host| host.node.revocations().len() == 1 && has_no_session(host))
        );
    }
}

#[test]
fn neighbors_with_many_different_revocations_end_with_all_and_fall_silent() {
    let mut network = chain_of((0..2).map(member).collect(), &fixed(), 1);
    for (index, absent) in [(0, 100..550), (1, 500..600)] {
        let revocations = absent.map(|it| testing::secret().revoke(&member(it).certificate)).collect();
        network.with(index, |host, now| host.node.revoke(now, revocations).unwrap());
    }
    network.loss = 0.1;
    network.run_for(millis(30_000));
    assert!(network.machines().iter().all(|host| host.node.revocations().len() == 500));
    network.log = Some(Vec::new());
    network.run_for(millis(10_000));
    assert!(network.log.unwrap().iter().map(|(_, datagram)| datagram.bytes.len()).sum::<usize>() < 4000);
}

#[test]
fn twins_at_any_distance_agree_on_who_yields_in_every_mode() {
    for (length, (_, mode)) in (2..7).flat_map(|length| Mode::ALL.map(|mode| (length, mode))) {
        let timers = if length == 5 { Timers::Rfc } else { Timers::Adaptive };
        let settings = Settings { routing: olsr::Settings { mode, timers, ..Default::default() }, ..fixed() };
        // The invited member started first, and still has the lesser right.
        let mut identities: Vec<_> = (0..length - 1).map(member).chain([invited_like(0, 1)]).collect();
        identities[0].started = 9;
        let mut network = chain_of(identities, &settings, length as u64);
        network.run_for(millis(30_000));
        let expected: Vec<_> =
            [Some(false)].into_iter().chain(vec![None; length - 2]).chain([Some(true)]).collect();
        assert_eq!(yields(&network), expected, "{length} nodes, {mode:?}");
    }
}

#[test]
fn a_dead_run_or_a_replay_of_its_address_claim_drives_nobody_out() {
    let mut network = settled_chain(3);
    let dead = network.machines()[2].node.overlay.address_claim().clone();
    network.with(2, |host, now| *host = Host::new(now, 2, Identity { started: 9, ..member(2) }, fixed(), 2));
    dial(&mut network, 2, &[1]);
    network.run_for(millis(5000));
    network.with(2, |host, _| host.node.consider_rival(&dead, true));
    network.run_for(millis(5000));
    assert!(yields(&network) == [None; 3] && reaches(&mut network, 0, 2));
}

#[test]
fn an_invited_member_that_will_not_leave_gets_no_use_of_the_address() {
    // It has machine 0's IPv6 address, and an id of its own.
    let addresses =
        vec![member(2).certificate.claims.addresses[0], member(0).certificate.claims.addresses[1]];
    let claims = Claims { addresses, ..invited_like(2, 1).certificate.claims.clone() };
    let squatter = testing::secret().enroll(member(2).key, claims);
    let mut network = chain_of(vec![member(0), member(1), squatter], &fixed(), 1);
    network.run_for(millis(3000));
    let (taken, middle) = ("fd44::1".parse().unwrap(), "fd44::2".parse().unwrap());
    assert!(!carries(&mut network, 2, 1, &udp_packet(taken, middle, b"spoofed")));
    assert!(carries(&mut network, 1, 0, &udp_packet(middle, taken, b"for its holder")));
    assert_eq!(yields(&network), [Some(false), None, Some(true)]);
}

#[test]
fn the_largest_certificate_fits_a_handshake_and_a_note() {
    let network = |index| format!("fd44:{index}::1/64").parse().unwrap();
    let largest = Claims {
        name: "n".repeat(63).parse().unwrap(),
        addresses: (1..=MAX_ADDRESSES).map(network).collect(),
        grants: (0..MAX_GRANTS).map(network).collect(),
        groups: vec!["g".repeat(32).parse().unwrap(); MAX_GROUPS],
        admission: Admission::Invited(1),
    };
    let mut network =
        chain_of(vec![testing::secret().enroll(member(0).key, largest), member(1), member(2)], &fixed(), 1);
    (0..9).for_each(|rival| network.with(0, |host, _| host.node.overlay.list_conflict(BootId([rival; 8]))));
    network.run_for(millis(2000));
    assert_eq!(network.machines()[2].node.reachable_count(), 2);
}
