//! FINs and RSTs.

use super::script::*;
use crate::packet::tcp::{ACK, FIN, RST};
use crate::tcp::segment::Header;
use crate::tcp::{Failure, Segment};

#[test]
fn bytes_outlast_the_connection_that_brought_them() {
    let mut script = Script::established(with_sack());
    script.connection.close();
    assert_eq!(script.output(), "F 1 ack 1");
    assert_eq!(script.inject_with(header(ACK | FIN, 1, 2), &bytes_at(1..501)), "2 ack 502");
    assert!(script.connection.is_finished());
    assert_eq!(script.wait(3_600_000), [""; 0]);
    assert_eq!(script.read(), bytes_at(1..501));
}

#[test]
fn a_window_update_counts_after_both_ends_have_closed() {
    let mut script = Script::established(with_sack());
    script.write(1000);
    script.inject(Header { window: 0, ..header(ACK | FIN, 1, 1001) });
    script.write(1000);
    script.connection.close();
    assert_eq!(script.output(), "");
    assert_eq!(script.inject(header(ACK, 2, 1001)), "F 1001:2001 ack 2");
    script.inject(header(ACK, 2, 2002));
    assert!(script.connection.is_finished());
    assert!(script.connection.time_wait(script.now).is_none());
}

#[test]
fn the_end_that_closed_first_answers_a_repeated_fin_and_ignores_a_reset() {
    let mut script = Script::established(with_sack());
    script.connection.close();
    script.output();
    script.inject(header(ACK | FIN, 1, 2));
    let time_wait = script.connection.time_wait(script.now).unwrap();
    let is_answered = |header| time_wait.answer(&Segment { header, payload: &[] }, &mut Vec::new()).is_some();
    assert!(is_answered(header(ACK | FIN, 1, 2)));
    assert!(!is_answered(header(RST, 2, 0)));
    assert!(!is_answered(header(ACK, 2, 2)));
    assert_eq!(time_wait.last_ack.acknowledgment, 2);
}

#[test]
fn only_a_reset_with_the_exact_number_counts_and_earlier_bytes_stay_readable() {
    let mut script = Script::established(with_sack());
    script.inject_data(1..101);
    assert_eq!(script.inject(header(RST, 100, 0)), "");
    assert_eq!(script.inject(header(RST, 102, 0)), "1 ack 101");
    assert_eq!(script.connection.failure(), None);
    assert_eq!(script.inject(header(RST, 101, 0)), "");
    assert_eq!(script.connection.failure(), Some(Failure::Reset));
    assert!(!script.connection.has_received_fin());
    assert_eq!(script.read(), bytes_at(1..101));
}

#[test]
fn an_abort_is_repeated_and_follows_the_number_that_a_challenge_names() {
    let mut script = Script::established(with_sack());
    script.write(3000);
    script.connection.abort(script.now);
    assert_eq!(script.output(), "R 3001");
    assert_eq!(script.inject(ack(1001, &[])), "R 1001");
    assert_eq!(script.wait(60_000), ["+100 R 1001", "+300 R 1001", "+700 R 1001"]);
    assert!(!script.connection.is_resetting());
}

#[test]
fn the_repeats_of_an_abort_name_the_highest_of_many_acks() {
    let mut script = Script::established(with_sack());
    script.write(3000);
    script.connection.abort(script.now);
    script.output();
    for acknowledgment in (1..=2001).step_by(50).chain([101]) {
        script.inject(ack(acknowledgment, &[]));
    }
    assert_eq!(script.wait(100), ["+100 R 2001"]);
}
