//! Tests of revocations and address conflicts.

use super::*;
use crate::node::members::ClaimSource;
use crate::olsr::{Mode, Timers};
use crate::trust::{Admission, BootId, Claims, MAX_ADDRESSES, MAX_GRANTS, MAX_GROUPS, NodeKey};

/// What a host has concluded from its first address conflict.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    NoConflict,
    Keeps,
    Yields,
}

fn outcomes(network: &Network<Host>) -> Vec<Outcome> {
    let outcome = |host: &Host| match host.conflicts.first() {
        None => Outcome::NoConflict,
        Some(conflict) if conflict.must_yield => Outcome::Yields,
        Some(_) => Outcome::Keeps,
    };
    network.machines().iter().map(outcome).collect()
}

/// Returns an invited member that has the name and addresses of host `like`, and a key of its own.
fn invited_like(like: usize, serial: u64) -> Identity {
    let claims = Claims { admission: Admission::Invited(serial), ..member(like).certificate.claims.clone() };
    testing::secret().enroll(NodeKey::from_random([serial as u8 + 100; 32]), claims)
}

/// Has host `at` revoke the usual identities of the hosts in `revoked`.
fn revoke(network: &mut Network<Host>, at: usize, revoked: impl IntoIterator<Item = usize>) {
    let revocations = revoked.into_iter().map(|index| testing::revocation(index + 1)).collect();
    network.with(at, |host, now| host.node.revoke(now, revocations).unwrap());
}

fn all_hold_revocations(hosts: &[Host], count: usize) -> bool {
    hosts.iter().all(|host| host.node.revocations().len() == count)
}

#[test]
fn a_revocation_crosses_ten_lossy_links_within_five_seconds_and_ends_conversations() {
    let mut spreading_ms = Vec::new();
    let mut traffic = Traffic::default();
    for seed in 0..5 {
        let mut network = chain_of(members(11), &without_direct_paths(), seed);
        network.run_for(millis(3000));
        assert!(reaches(&mut network, 10, 9));
        assert!(reaches(&mut network, 10, 8));
        network.loss = 0.1;
        revoke(&mut network, 0, [10]);
        let has_spread = |network: &Network<Host>| all_hold_revocations(&network.machines()[..10], 1);
        spreading_ms.push(run_and_time(&mut network, millis(5000), has_spread));
        assert!(has_spread(&network), "seed {seed}");
        for host in &network.machines()[..10] {
            for session in host.node.table().sessions.values() {
                assert_ne!(session.terms.peer.name().as_str(), "n11", "seed {seed}");
            }
        }
        traffic += network.traffic();
    }
    expect!["[9, 803, 2803, 9, 1806]"].assert_eq(&format!("{spreading_ms:?}"));
    expect!["7245 datagrams, 1163050 bytes, digest ee2b4fc6"].assert_eq(&traffic.to_string());
}

#[test]
fn neighbors_with_many_different_revocations_end_with_all_and_fall_silent() {
    let mut network = chain_of(members(2), &without_direct_paths(), 1);
    revoke(&mut network, 0, 100..550);
    revoke(&mut network, 1, 500..600);
    network.loss = 0.1;
    let have_all = |network: &Network<Host>| all_hold_revocations(network.machines(), 500);
    let exchange_ms = run_and_time(&mut network, millis(30_000), have_all);
    assert!(have_all(&network));

    start_capture(&mut network);
    network.run_for(millis(10_000));
    let bytes_at_rest: usize = stop_capture(&mut network).iter().map(|datagram| datagram.bytes.len()).sum();
    assert!(bytes_at_rest < 4000, "{bytes_at_rest}");
    expect!["6002 ms, then 1136 bytes"].assert_eq(&format!("{exchange_ms} ms, then {bytes_at_rest} bytes"));
}

#[test]
fn conflicting_nodes_at_any_distance_agree_on_who_yields_in_every_mode() {
    let mut traffic = Traffic::default();
    for length in 2..7 {
        for (_, mode) in Mode::ALL {
            let timers = if length == 5 { Timers::Rfc } else { Timers::Adaptive };
            let routing = olsr::Settings { mode, timers, ..Default::default() };
            // The invited member at the far end started first, and still has the lesser right.
            let mut identities = members(length - 1);
            identities[0].started = 9;
            identities.push(invited_like(0, 1));
            let settings = Settings { routing, ..without_direct_paths() };
            let mut network = chain_of(identities, &settings, length as u64);
            network.run_for(millis(30_000));

            let mut expected = vec![Outcome::NoConflict; length];
            expected[0] = Outcome::Keeps;
            expected[length - 1] = Outcome::Yields;
            assert_eq!(outcomes(&network), expected, "{length} nodes, {mode:?}");
            traffic += network.traffic();
        }
    }
    expect!["24140 datagrams, 5085928 bytes, digest 04e9114c"].assert_eq(&traffic.to_string());
}

#[test]
fn a_dead_run_or_a_replay_of_its_address_claim_drives_nobody_out() {
    let mut network = settled_chain(3);
    let dead_claim = network.machines()[2].node.overlay.address_claim().clone();
    let restarted = Identity { started: 9, ..member(2) };
    network.with(2, |host, now| *host = Host::new(now, 2, restarted, without_direct_paths(), 2));
    dial(&mut network, 2, &[1]);
    network.run_for(millis(5000));
    network.with(2, |host, _| host.node.check_for_conflict(&dead_claim, ClaimSource::Handshake));
    network.run_for(millis(5000));
    assert_eq!(outcomes(&network), [Outcome::NoConflict; 3]);
    assert!(reaches(&mut network, 0, 2));
    expect!["235 datagrams, 33951 bytes, digest d8edf9ec"].assert_eq(&network.traffic().to_string());
}

#[test]
fn an_invited_member_that_will_not_leave_gets_no_use_of_the_address() {
    // The invited member has an id of its own, and host 0's IPv6 address.
    let own_ipv4 = member(2).certificate.claims.addresses[0];
    let taken_ipv6 = member(0).certificate.claims.addresses[1];
    let claims =
        Claims { addresses: vec![own_ipv4, taken_ipv6], ..invited_like(2, 1).certificate.claims.clone() };
    let invited = testing::secret().enroll(member(2).key, claims);
    let mut network = chain_of(vec![member(0), member(1), invited], &without_direct_paths(), 1);
    network.run_for(millis(3000));
    assert!(!carries(&mut network, 2, 1, &udp_packet(address_v6(0), address_v6(1), b"spoofed")));
    assert!(carries(&mut network, 1, 0, &udp_packet(address_v6(1), address_v6(0), b"for its holder")));
    assert_eq!(outcomes(&network), [Outcome::Keeps, Outcome::NoConflict, Outcome::Yields]);
    expect!["111 datagrams, 18820 bytes, digest eaa4de0c"].assert_eq(&network.traffic().to_string());
}

#[test]
fn the_largest_certificate_fits_a_handshake_and_a_node_info() {
    let prefix = |index| format!("fd44:{index}::1/64").parse().unwrap();
    let claims = Claims {
        name: "n".repeat(63).parse().unwrap(),
        addresses: (1..=MAX_ADDRESSES).map(prefix).collect(),
        grants: (0..MAX_GRANTS).map(prefix).collect(),
        groups: vec!["g".repeat(32).parse().unwrap(); MAX_GROUPS],
        admission: Admission::Invited(1),
        has_exact_default_routes: true,
        expires: Some(u64::MAX),
    };
    let largest = testing::secret().enroll(member(0).key, claims);
    let mut network = chain_of(vec![largest, member(1), member(2)], &without_direct_paths(), 1);
    // Listing more conflicts than an address claim can hold makes the claim as long as it gets.
    for run in 0..9 {
        network.with(0, |host, _| host.node.overlay.list_conflict(BootId([run; 8])));
    }
    network.run_for(millis(2000));
    assert_eq!(network.machines()[2].status().reachable_count(), 2);
}

/// Starts `identity` as host `index` in place of what ran there, with a link to host 1.
fn restart(network: &mut Network<Host>, index: usize, identity: Identity, settings: &Settings, run: u8) {
    network.with(index, |host, now| *host = Host::new(now, index, identity, settings.clone(), run));
    dial(network, index, &[1]);
}

#[test]
fn an_invited_member_has_its_address_back_once_a_better_claim_has_gone() {
    let invited = invited_like(3, 1);
    let mistaken = testing::secret().enroll(member(0).key, member(3).certificate.claims.clone());
    let corrected = Identity { started: 9, ..member(0) };
    // A claim has gone at once when its node is back with another address. Otherwise only silence shows it.
    for (successor, patience) in [(corrected, 500), (member(4), 5500)] {
        for mode in [Mode::Olsr, Mode::Fisheye, Mode::Reactive] {
            let settings =
                Settings { routing: olsr::Settings { mode, ..Default::default() }, ..without_direct_paths() };
            let mut network = chain_of(vec![mistaken.clone(), member(1), invited.clone()], &settings, 1);
            network.run_for(millis(3000));
            assert_eq!(outcomes(&network)[2], Outcome::Yields, "{mode:?}");

            network.with(0, |host, _| host.node.stop());
            network.with(2, |host, _| host.node.stop());
            network.run_for(millis(10));
            restart(&mut network, 0, successor.clone(), &settings, SECOND_RUN);
            restart(&mut network, 2, invited.clone(), &settings, SECOND_RUN);
            network.run_for(millis(patience + 1000));
            assert!(carries(&mut network, 2, 1, &udp_packet(address(3), address(1), b"back")), "{mode:?}");
            assert!(carries(&mut network, 1, 2, &udp_packet(address(1), address(3), b"welcome")), "{mode:?}");
        }
    }
}

#[test]
fn an_invited_member_that_waits_or_restarts_never_gets_the_id_of_a_holder_that_runs() {
    let settings = without_direct_paths();
    let invited = invited_like(0, 1);
    let mut network = chain_of(vec![member(0), member(1), member(2), invited.clone()], &settings, 1);
    let holder_has_its_id = |network: &Network<Host>| {
        let listed = network.machines()[1].node.directory.get(node_id(0));
        listed.is_some_and(|info| info.certificate().key == member(0).certificate.key)
    };
    network.run_for(millis(3000));
    for run in 2..5 {
        for _ in 0..100 {
            network.run_for(millis(100));
            assert!(holder_has_its_id(&network), "run {run}");
        }
        network.with(3, |host, now| *host = Host::new(now, 3, invited.clone(), settings.clone(), run));
        dial(&mut network, 3, &[2]);
    }
}
