//! What is sent, and sent again. The round trip is 100 ms, and a segment has 1000 bytes.

use super::script::*;
use crate::packet::icmp::ErrorKind;
use crate::tcp::Failure;
use crate::tcp::options::Options;
use crate::tcp::segment::Header;

/// A connection that wrote `count` bytes a round trip ago.
fn after_writing(options: Options, count: usize) -> Script {
    let mut script = Script::established(options);
    script.write(count);
    script.wait(100);
    script
}

#[test]
fn ten_segments_leave_at_once_and_later_ones_are_paced() {
    let mut script = Script::established(with_sack());
    let initial = script.write(50_000);
    assert!(initial.ends_with(":10001 ack 1"), "{initial}");
    assert_eq!(script.wait(100), [""; 0]);
    assert_eq!(script.inject(ack(10_001, &[])), "10001:12001 ack 1");
    assert_eq!(script.wait(13), ["+4 12001:14001 ack 1", "+11 14001:16001 ack 1"]);
}

#[test]
fn three_segments_beyond_a_hole_have_only_the_hole_sent_again() {
    let mut script = after_writing(with_sack(), 6000);
    assert_eq!(script.inject(ack(1001, std::slice::from_ref(&(2001..5001)))), "1001:2001 ack 1");
}

#[test]
fn one_segment_beyond_a_hole_proves_a_loss_only_after_a_quarter_of_a_round_trip() {
    let mut script = after_writing(with_sack(), 2000);
    assert_eq!(script.inject(ack(1, std::slice::from_ref(&(1001..2001)))), "");
    assert_eq!(script.wait(50), ["+25 1:1001 ack 1"]);
}

#[test]
fn a_lost_retransmission_is_found_without_a_timeout() {
    let mut script = after_writing(with_sack(), 5000);
    assert_eq!(script.inject(ack(1, std::slice::from_ref(&(1001..5001)))), "1:1001 ack 1");
    script.write(1000);
    script.wait(110);
    assert_eq!(script.inject(ack(1, std::slice::from_ref(&(1001..6001)))), "1:1001 ack 1");
}

#[test]
fn after_a_needless_retransmission_reordering_is_awaited_for_longer() {
    let mut script = after_writing(with_sack(), 4000);
    assert_eq!(script.inject(ack(1, std::slice::from_ref(&(1001..4001)))), "1:1001 ack 1");
    script.inject(ack(4001, &[]));
    script.inject(ack(4001, std::slice::from_ref(&(1..1001))));
    script.wait(1000);
    script.write(4000);
    script.wait(100);
    assert_eq!(script.inject(ack(4001, std::slice::from_ref(&(5001..8001)))), "");
    let repeats = script.wait(100);
    assert_eq!(repeats.len(), 1);
    assert!(repeats[0].ends_with(" 4001:5001 ack 1"), "{repeats:?}");
}

#[test]
fn a_lost_tail_is_probed_after_two_round_trips_and_then_the_timeout_backs_off() {
    let mut script = Script::established(with_sack());
    script.write(3000);
    let expected = ["+202 2001:3001 ack 1", "+502 1:1001 ack 1", "+1102 1:1001 ack 1", "+2302 1:1001 ack 1"];
    assert_eq!(script.wait(3000), expected);
}

#[test]
fn what_a_receiver_reported_and_then_dropped_is_sent_again() {
    let mut script = after_writing(with_sack(), 2000);
    script.inject(ack(1, std::slice::from_ref(&(1001..2001))));
    script.wait(130);
    script.inject(ack(1001, &[]));
    let repeats = script.wait(700);
    assert!(repeats[0].ends_with(" 1001:2001 ack 1"), "{repeats:?}");
}

#[test]
fn without_sack_three_duplicate_acks_and_then_a_partial_one_each_repair_a_hole() {
    let mut script = after_writing(Options { permits_sack: false, ..with_sack() }, 8000);
    assert_eq!([(); 4].map(|()| script.inject(ack(1, &[]))), ["", "", "1:1001 ack 1", ""]);
    assert_eq!(script.inject(ack(4001, &[])), "4001:5001 ack 1");
}

#[test]
fn a_closed_window_is_probed_for_as_long_as_the_probes_are_answered() {
    let mut script = after_writing(with_sack(), 1000);
    let closed = Header { window: 0, ..ack(1001, &[]) };
    script.inject(closed.clone());
    assert_eq!(script.write(1000), "");
    assert_eq!(script.wait(1000), ["+300 1000 ack 1", "+900 1000 ack 1"]);
    for _ in 0..200 {
        assert!(!script.wait(15_000).is_empty());
        script.inject(closed.clone());
    }
    assert_eq!(script.inject(ack(1001, &[])), "1001:2001 ack 1");
}

#[test]
fn a_small_window_is_used_only_when_the_persist_timer_runs_out() {
    let mut script = after_writing(with_sack(), 1000);
    script.inject(Header { window: 10, ..ack(1001, &[]) });
    assert_eq!(script.write(1000), "");
    assert_eq!(script.wait(300), ["+300 1001:1011 ack 1"]);
}

#[test]
fn data_that_is_never_acknowledged_ends_in_a_timeout() {
    let mut script = Script::established(with_sack());
    script.wait(30_000);
    script.write(1);
    script.wait(924_999);
    assert_eq!(script.connection.failure(), None);
    script.wait(1);
    assert_eq!(script.connection.failure(), Some(Failure::TimedOut));
}

#[test]
fn a_silent_remote_end_is_probed_each_minute_until_the_keepalive_timeout() {
    let mut script = Script::established(with_sack());
    assert_eq!(script.wait(122_000), ["+62000 0 ack 1", "+122000 0 ack 1"]);
    script.inject(ack(1, &[]));
    assert!(!script.connection.take_keepalive_answer(), "an answer to the accepter is no sign of use");
    script.wait(7_439_999);
    assert_eq!(script.connection.failure(), None);
    script.wait(1);
    assert_eq!(script.connection.failure(), Some(Failure::TimedOut));
}

#[test]
fn a_narrow_path_has_the_data_sent_again_in_smaller_segments() {
    let mut script = after_writing(with_sack(), 1000);
    script.connection.handle_icmp(ErrorKind::TooBig, 1001, 640);
    assert_eq!(script.output(), "", "the error quotes nothing that is outstanding");
    script.connection.handle_icmp(ErrorKind::TooBig, 1, 640);
    let mut packet = Vec::new();
    let offload = script.connection.poll_transmit(script.now, &mut packet).unwrap();
    let segments = crate::packet::Segments::parse(offload, &packet).unwrap();
    assert_eq!([segments.size(0), segments.size(1)], [640, 440]);
}

#[test]
fn a_path_that_passes_only_small_packets_ends_in_a_timeout_too() {
    let mut script = Script::established(with_sack());
    script.write(1000);
    for _ in 0..31 {
        script.wait(30_000);
        script.inject(ack(1, &[]));
    }
    assert_eq!(script.connection.failure(), Some(Failure::TimedOut));
}

#[test]
fn the_timeout_adapts_to_a_path_that_has_become_much_slower() {
    let mut script = Script::established(with_sack());
    let mut repeats_of_request = |number: u32| {
        script.write(100);
        let repeats = script.wait(1500).len();
        script.inject(ack(1 + 100 * number, &[]));
        repeats
    };
    let repeats: Vec<_> = (1..=12).map(&mut repeats_of_request).collect();
    assert!(repeats[0] > 0);
    assert_eq!(repeats[9..], [0; 3], "{repeats:?}");
}

#[test]
fn an_outage_of_the_acks_does_not_count_as_a_round_trip() {
    let mut script = Script::established(with_sack());
    script.write(5000);
    script.wait(30_000);
    script.inject(ack(5001, &[]));
    script.write(1000);
    script.wait(100);
    script.inject(ack(6001, &[]));
    script.write(2000);
    assert_eq!(script.wait(300), ["+202 7001:8001 ack 1"]);
}

#[test]
fn data_that_a_window_took_back_is_sent_again_as_soon_as_it_reopens() {
    let mut script = after_writing(with_sack(), 3000);
    script.inject(Header { window: 0, ..ack(1001, &[]) });
    script.wait(100_000);
    assert_eq!(script.inject(ack(1001, &[])), "1001:2001 ack 1");
}
