//! Tests of certificates that end.

use std::sync::Arc;

use super::*;
use crate::forward::Report;
use crate::node::Node;
use crate::olsr::Mode;
use crate::overlay::frame::Kind;
use crate::overlay::{Endpoint, Via};
use crate::trust::{Admission, Claims, Entropy, WallClock};

/// A Unix time in 2027.
const END: u64 = 1_800_000_000;

/// Returns host 2 as an invited member whose certificate ends at `expires`.
fn guest(expires: u64) -> Identity {
    let usual = member(2);
    let claims = Claims {
        admission: Admission::Invited(1),
        expires: Some(expires),
        ..usual.certificate.claims.clone()
    };
    testing::secret().enroll(usual.key, claims)
}

/// Builds the chain n1 - n2 - guest, and runs it for the last moments before the guest's end.
fn chain_with_guest(mode: Mode) -> Network<Host> {
    let settings =
        Settings { routing: olsr::Settings { mode, ..Default::default() }, ..without_direct_paths() };
    let mut network = chain_of(vec![member(0), member(1), guest(END)], &settings, 1);
    set_clocks(&mut network, 0..3, END - 1);
    network.run_for(millis(20_000));
    assert!(talks(&mut network, 2, 0), "{mode:?}");
    network
}

fn set_clocks(network: &mut Network<Host>, hosts: std::ops::Range<usize>, reading: u64) {
    for index in hosts {
        network.with(index, |host, now| host.node.set_clock(now, WallClock(reading)));
    }
}

/// Returns whether a packet gets through within 10 s, which leaves time to find a route and make keys.
fn talks(network: &mut Network<Host>, from: usize, to: usize) -> bool {
    (0..100).any(|_| reaches(network, from, to))
}

#[test]
fn a_member_is_cut_off_when_it_expires_and_is_back_with_a_renewal_in_every_mode() {
    for (_, mode) in Mode::ALL {
        let mut network = chain_with_guest(mode);
        set_clocks(&mut network, 0..3, END);
        for other in [0, 1] {
            assert!(!talks(&mut network, 2, other), "{mode:?}");
            assert!(!talks(&mut network, other, 2), "{mode:?}");
            assert_eq!(network.machines()[other].status().find("n3"), None, "{mode:?}");
        }
        assert!(network.machines()[1].drops("expired") > 0, "{mode:?}");

        let settings =
            Settings { routing: olsr::Settings { mode, ..Default::default() }, ..without_direct_paths() };
        network.with(2, |host, now| *host = Host::new(now, 2, guest(END + 60), settings, SECOND_RUN));
        dial(&mut network, 2, &[1]);
        network.run_for(millis(20_000));
        assert!(talks(&mut network, 2, 0), "{mode:?}");
    }
}

#[test]
fn a_relay_with_a_wrong_clock_does_not_get_an_expired_member_through_to_others() {
    let mut network = chain_with_guest(Mode::Olsr);
    set_clocks(&mut network, 0..1, END);
    set_clocks(&mut network, 1..3, 5);
    assert!(talks(&mut network, 2, 1));
    assert!(!talks(&mut network, 2, 0));
    assert!(!talks(&mut network, 0, 2));
}

#[test]
fn a_member_is_back_once_a_clock_that_ran_ahead_is_corrected() {
    let mut network = chain_with_guest(Mode::Olsr);
    set_clocks(&mut network, 0..1, END + 1000);
    assert!(!talks(&mut network, 0, 2));
    set_clocks(&mut network, 0..1, END - 1);
    assert!(talks(&mut network, 0, 2));
    assert_eq!(network.machines()[0].status().find("n3"), Some(node_id(2)));
}

#[test]
fn a_finish_that_is_sent_again_does_not_bring_an_expired_member_back() {
    let start = |identity, seed| {
        Node::new(Time::ZERO, identity, Settings::default(), Entropy::new([seed; 32]), Arc::default())
    };
    let address = |index| SocketAddr::from((underlay(index), PORT));
    let deliver = |node: &mut Node, sender, frame| {
        let via = Via::Direct(Endpoint::from(address(sender)));
        node.handle_report(Time::ZERO, Report::Handshake { via, frame });
    };
    let mut responder = start(member(0), 0);
    let mut initiator = start(guest(END), 2);
    responder.set_clock(Time::ZERO, WallClock(END - 1));
    initiator.set_peers(Time::ZERO, vec![vec![address(0)]]);
    let finish = loop {
        let frame = initiator.poll_transmit().unwrap().frame;
        deliver(&mut responder, 2, frame.clone());
        if Kind::of(&frame) == Ok(Kind::Finish) {
            break frame;
        }
        deliver(&mut initiator, 0, responder.poll_transmit().unwrap().frame);
    };
    assert!(responder.overlay.peer(node_id(2)).is_some());

    responder.set_clock(Time::ZERO, WallClock(END));
    deliver(&mut responder, 2, finish);
    assert!(responder.overlay.peer(node_id(2)).is_none());
}
