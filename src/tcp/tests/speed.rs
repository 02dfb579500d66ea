//! How well connections use a link, in virtual time. The benchmark compares them with the kernel's.

use std::time::Duration;

use expect_test::expect;

use super::link::{Bottleneck, Conditions};
use super::millis;
use super::pair::*;
use crate::testing::seconds;

/// A path with a round trip of 50 ms, whose queue holds four times that.
fn path(megabits: f64, loss: f64) -> Pair {
    let bottleneck = Some(Bottleneck { megabits, max_queue: millis(200) });
    let link = Conditions { delay: millis(25), loss, bottleneck, ..Conditions::default() };
    Pair::new([link.clone(), link], 1)
}

fn start_upload(pair: &mut Pair) {
    pair.connect(Application::writing(usize::MAX), Application::writing(0));
}

/// Runs until the second `end`, and returns each connection's rate in the meantime, in Mbit/s.
fn rates_until(pair: &mut Pair, end: u64) -> Vec<f64> {
    let megabits = |pair: &Pair| -> Vec<f64> {
        pair.connections.iter().map(|ends| ends[SERVER].read as f64 * 8.0 / 1e6).collect()
    };
    let before = megabits(pair);
    let span = seconds(end) - pair.now;
    pair.run_until(seconds(end));
    megabits(pair).iter().zip(before).map(|(after, before)| (after - before) / span.as_secs_f64()).collect()
}

fn mean_queue(pair: &Pair) -> Duration {
    pair.links[CLIENT].total_wait / pair.links[CLIENT].packets_sent as u32
}

#[test]
fn loss_costs_little_more_than_what_is_lost() {
    let rates = [0.0, 0.01, 0.05].map(|loss| {
        let mut pair = path(100.0, loss);
        start_upload(&mut pair);
        rates_until(&mut pair, 8)[0]
    });
    assert!(rates.iter().all(|&rate| rate > 70.0), "{rates:?}");
    expect!["[92, 88, 83]"].assert_eq(&format!("{rates:.0?}"));
}

#[test]
fn one_flow_fills_a_link_and_leaves_its_queue_short() {
    let mut pair = path(20.0, 0.0);
    start_upload(&mut pair);
    let rate = rates_until(&mut pair, 30)[0];
    assert!(rate > 18.0, "{rate}");
    assert!(mean_queue(&pair) < millis(10), "{:?}", mean_queue(&pair));
    expect!["18.7 Mbit/s, 4.9ms"].assert_eq(&format!("{rate:.1} Mbit/s, {:.1?}", mean_queue(&pair)));
}

#[test]
fn a_latecomer_gets_its_share() {
    let mut pair = path(20.0, 0.0);
    start_upload(&mut pair);
    rates_until(&mut pair, 5);
    start_upload(&mut pair);
    rates_until(&mut pair, 25);
    let rates = rates_until(&mut pair, 60);
    assert!(rates.iter().all(|&rate| rate > 7.0), "{rates:?}");
    expect!["[9.1, 9.8]"].assert_eq(&format!("{rates:.1?}"));
}

#[test]
fn the_rate_follows_a_link_that_changes_and_recovers_from_an_outage() {
    let mut pair = path(5.0, 0.0);
    start_upload(&mut pair);
    let mut rates = Vec::new();
    for (megabits, settled, end) in [(50.0, 10, 14), (2.0, 20, 24), (20.0, 36, 40)] {
        rates_until(&mut pair, end - 9);
        pair.links[CLIENT].conditions.bottleneck = Some(Bottleneck { megabits, max_queue: millis(200) });
        pair.links[CLIENT].conditions.outage = seconds(31)..seconds(32);
        rates_until(&mut pair, settled);
        rates.push(rates_until(&mut pair, end)[0] / megabits);
    }
    assert!(rates.iter().all(|&share| share > 0.8), "{rates:?}");
    expect!["[0.90, 0.92, 0.95]"].assert_eq(&format!("{rates:.2?}"));
}

#[test]
fn a_fetch_of_100_kb_takes_the_round_trips_that_slow_start_needs() {
    let mut pair = path(1000.0, 0.0);
    pair.connect(Application::writing(0), Application::writing(100_000));
    let has_arrived = |time: &u64| {
        pair.run_until(crate::time::Time::ZERO + millis(*time));
        pair.connections[0][CLIENT].read == 100_000
    };
    let milliseconds = (0..1000).find(has_arrived).unwrap();
    assert!(milliseconds <= 270, "{milliseconds}");
    expect!["259"].assert_eq(&milliseconds.to_string());
}

#[test]
fn the_receive_window_follows_a_path_that_has_become_longer() {
    let mut pair = path(100.0, 0.0);
    let set_delay =
        |pair: &mut Pair, delay| pair.links.iter_mut().for_each(|link| link.conditions.delay = delay);
    set_delay(&mut pair, millis(1));
    start_upload(&mut pair);
    rates_until(&mut pair, 1);
    set_delay(&mut pair, millis(50));
    // BBR keeps its least round trip for 10 s.
    rates_until(&mut pair, 16);
    let rate = rates_until(&mut pair, 19)[0];
    assert!(rate > 70.0, "{rate}");
}
