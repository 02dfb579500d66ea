//! What arriving segments do.

use super::script::*;
use crate::packet::tcp::{ACK, FIN, SYN};
use crate::tcp::budget::{GUARANTEED, Share, TOTAL};
use crate::tcp::options::{Options, Timestamps};
use crate::tcp::segment::Header;

#[test]
fn blocks_are_reported_latest_first_and_the_bytes_come_out_in_order() {
    let mut script = Script::established(with_sack());
    assert_eq!(script.inject_data(101..201), "1 ack 1 [101:201]");
    assert_eq!(script.inject_data(301..401), "1 ack 1 [301:401] [101:201]");
    assert_eq!(script.inject_data(501..601), "1 ack 1 [501:601] [301:401] [101:201]");
    assert_eq!(script.inject_data(201..301), "1 ack 1 [101:401] [501:601]");
    assert_eq!(script.read(), b"");
    assert_eq!(script.inject_data(1..101), "1 ack 401 [501:601]");
    assert_eq!(script.inject_data(401..501), "1 ack 601");
    assert_eq!(script.read(), bytes_at(1..601));
}

#[test]
fn a_duplicate_is_reported_once_in_the_first_block() {
    let mut script = Script::established(with_sack());
    script.inject_data(1..101);
    assert_eq!(script.inject_data(51..151), "1 ack 151 [51:101]");
    script.inject_data(201..401);
    assert_eq!(script.inject_data(201..301), "1 ack 151 [201:301] [201:401]");
    assert_eq!(script.inject_data(401..501), "1 ack 151 [201:501]");
}

#[test]
fn a_fin_that_overtakes_data_counts_only_once_that_has_come() {
    let mut script = Script::established(with_sack());
    assert_eq!(script.inject_with(header(ACK | FIN, 101, 1), &bytes_at(101..201)), "1 ack 1 [101:202]");
    assert!(!script.connection.has_received_fin());
    assert_eq!(script.inject_data(1..101), "1 ack 202");
    assert!(script.connection.has_received_fin());
}

#[test]
fn a_reader_that_never_reads_closes_the_window_and_reading_opens_it() {
    let mut script = Script::established(Options { window_shift: Some(0), ..with_sack() });
    for start in (1..300_000).step_by(100) {
        script.inject_data(start..start + 100);
    }
    assert_eq!(script.last.window, 0);
    assert!(script.config.budget.used() <= 256 << 10, "{}", script.config.budget.used());

    // Less than a segment of room is not worth telling.
    script.connection.consume(script.now, 500);
    assert_eq!(script.output(), "");
    script.read();
    script.output();
    assert!(script.last.window >= 1024, "{}", script.last.window);
}

#[test]
fn an_offer_that_the_budget_cannot_honour_is_taken_back() {
    let mut script = Script::established(with_sack());
    let mut others = Share::new(&script.config.budget);
    others.set_used(TOTAL);
    assert_eq!(script.inject_data(1..50_001), format!("1 ack {}", GUARANTEED + 1));
    assert_eq!(script.last.window, 0);
    assert_eq!(script.read(), bytes_at(1..GUARANTEED as u32 + 1));
    script.output();
    assert_eq!(usize::from(script.last.window), GUARANTEED);
}

#[test]
fn an_idle_connection_gives_all_its_memory_back() {
    let mut script = Script::established(with_sack());
    script.inject_data(101..9001);
    script.inject_data(1..101);
    script.read();
    script.write(5000);
    script.inject(header(ACK, 9001, 5001));
    assert!(script.config.budget.used() > 0);
    script.wait(1000);
    assert_eq!(script.config.budget.used(), 0);
}

#[test]
fn the_latest_timestamp_in_order_is_echoed_and_an_older_segment_is_dropped() {
    let stamped = |value| Options { timestamps: Some(Timestamps { value, echo: 0 }), ..Options::default() };
    let mut script = Script::established(stamped(u32::MAX));
    let mut send = |sequence, value| {
        script.inject_with(Header { options: stamped(value), ..header(ACK, sequence, 1) }, &[7; 10]);
        (script.last.acknowledgment, script.last.options.timestamps.unwrap().echo)
    };
    assert_eq!(send(1, 5), (11, 5));
    assert_eq!(send(21, 7), (11, 5));
    assert_eq!(send(11, 4), (11, 5));
    assert_eq!(send(11, 6), (31, 6));
}

#[test]
fn a_syn_or_an_impossible_ack_or_sequence_is_challenged_at_a_limited_rate() {
    let far = 1 << 30;
    for forged in [header(SYN, 5, 0), header(ACK, 1, 2), header(ACK, 1, far * 3), header(ACK, far, 1)] {
        let mut script = Script::established(with_sack());
        let answers: Vec<_> = (0..50).map(|_| script.inject_with(forged.clone(), b"forged")).collect();
        assert_eq!(answers[..10], ["1 ack 1"; 10]);
        assert_eq!(answers[10..], [""; 40]);
        assert_eq!(script.read(), b"");
        assert!(script.connection.is_established());
    }
}

#[test]
fn a_keepalive_of_the_opener_comes_before_the_accepters_and_its_answer_is_reported() {
    let mut script = Script::connecting();
    script.output();
    script.inject(header(SYN | ACK, 0, 1));
    for _ in 0..3 {
        assert_eq!(script.wait(60_000), ["+60000 0 ack 1"]);
        assert!(!script.connection.take_keepalive_answer());
        script.inject(ack(1, &[]));
        assert!(script.connection.take_keepalive_answer());
    }
}

#[test]
fn a_keepalive_is_answered_unless_the_owner_ignores_it() {
    let mut script = Script::established(with_sack());
    assert_eq!(script.inject(header(ACK, 0, 1)), "1 ack 1");
    assert_eq!(script.inject_with(header(ACK, 0, 1), b"?"), "1 ack 1");

    script.wait(3000);
    script
        .connection
        .handle_segment(script.now, &crate::tcp::Segment { header: header(ACK, 0, 1), payload: &[] });
    assert_eq!(script.connection.pending_keepalive(), Some(super::millis(3000)));
    script.connection.ignore_keepalive();
    assert_eq!(script.output(), "");
}
