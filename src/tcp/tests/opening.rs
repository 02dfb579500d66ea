//! The handshake.

use super::script::*;
use crate::packet::icmp::ErrorKind;
use crate::packet::tcp::{ACK, RST, SYN};
use crate::tcp::Failure;
use crate::tcp::options::{Options, Timestamps};
use crate::tcp::segment::Header;

#[test]
fn a_syn_offers_every_option_and_its_answer_completes_the_handshake() {
    let mut script = Script::connecting();
    assert_eq!(script.output(), "S 0");
    let expected = Options {
        max_segment_size: Some(1352),
        window_shift: Some(7),
        permits_sack: true,
        timestamps: Some(Timestamps { value: 0, echo: 0 }),
        ..Options::default()
    };
    assert_eq!(script.last.options, expected);
    assert_eq!(script.inject(header(SYN | ACK, 0, 1)), "1 ack 1");
    assert!(script.connection.is_established());
}

#[test]
fn a_syn_ack_offers_only_what_the_syn_did_and_the_default_segment_size_applies() {
    let mut script = Script::accepting(Options::default());
    assert_eq!(script.output(), "S 0 ack 1");
    assert_eq!(script.last.options, Options { max_segment_size: Some(1352), ..Options::default() });
    script.inject(ack(1, &[]));
    assert_eq!(script.write(10_000), "1:5361 ack 1");
}

#[test]
fn an_unanswered_syn_backs_off_and_is_given_up() {
    let mut script = Script::connecting();
    assert_eq!(script.wait(62_999), [0, 1000, 3000, 7000, 15_000, 31_000].map(|at| format!("+{at} S 0")));
    assert_eq!(script.connection.failure(), None);
    script.wait(1);
    assert_eq!(script.connection.failure(), Some(Failure::TimedOut));
}

#[test]
fn only_a_reset_or_an_icmp_error_that_names_our_syn_refuses_it() {
    let mut script = Script::connecting();
    script.output();
    script.inject(header(RST, 0, 0));
    script.inject(header(RST | ACK, 0, 2));
    script.connection.handle_icmp(ErrorKind::Unreachable, 9, 0);
    assert_eq!(script.connection.failure(), None);
    script.inject(header(RST | ACK, 0, 1));
    assert_eq!(script.connection.failure(), Some(Failure::Refused));

    let mut script = Script::connecting();
    script.connection.handle_icmp(ErrorKind::Unreachable, 0, 0);
    assert_eq!(script.connection.failure(), Some(Failure::Unreachable));
}

#[test]
fn an_ack_of_another_connection_is_reset_in_either_opening_state() {
    for mut script in [Script::connecting(), Script::accepting(with_sack())] {
        script.output();
        assert_eq!(script.inject(header(ACK, 1, 77)), "R 77");
        assert_eq!(script.connection.failure(), None);
    }
}

#[test]
fn a_repeated_syn_gets_the_syn_ack_again() {
    let mut script = Script::accepting(with_sack());
    script.output();
    assert_eq!(script.inject(header(SYN, 0, 0)), "S 0 ack 1");
}

#[test]
fn both_ends_may_open_at_once() {
    let mut script = Script::connecting();
    script.output();
    assert_eq!(script.inject(header(SYN, 0, 0)), "S 0 ack 1");
    script.inject(header(SYN | ACK, 0, 1));
    assert!(script.connection.is_established());
}

#[test]
fn windows_are_scaled_after_the_syns() {
    let mut script = Script::established(Options { window_shift: Some(3), ..with_sack() });
    assert_eq!(script.last.window, u16::MAX);
    script.inject_data(1..1025);
    assert_eq!(usize::from(script.last.window) << 7, (128 << 10) - 1024);

    script.write(1000);
    script.inject(Header { window: 250, ..header(ACK, 1025, 1001) });
    assert_eq!(script.write(5000), "1001:3001 ack 1025");
}
