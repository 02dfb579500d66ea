//! Seeded connections over bad links, between applications that pause, close and reset at random.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::link::{Bottleneck, Conditions};
use super::millis;
use super::pair::*;
use crate::tcp::Failure;
use crate::tcp::budget::{GUARANTEED, Share, TOTAL};
use crate::testing::seconds;
use crate::time::Time;

/// Every connection must have ended by this time. The slowest links and readers need a few minutes.
const LIMIT: u64 = 3600;

fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn conditions(rng: &mut Rng) -> Conditions {
    let outage_start = Time::ZERO + millis(rng.u64(..2000));
    let bottleneck =
        Bottleneck { megabits: one_of(rng, &[0.5, 5.0, 100.0]), max_queue: millis(rng.u64(5..300)) };
    Conditions {
        delay: Duration::from_micros(one_of(rng, &[20, 1000, 25_000, 400_000])),
        jitter: Duration::from_micros(one_of(rng, &[0, 0, 500, 40_000])),
        loss: one_of(rng, &[0.0, 0.01, 0.05, 0.2]),
        duplication: one_of(rng, &[0.0, 0.0, 0.1]),
        bottleneck: rng.bool().then_some(bottleneck),
        outage: outage_start..outage_start + millis(one_of(rng, &[0, 0, 300, 8000])),
        keeps_batches: rng.u8(..4) == 0,
    }
}

fn pace(rng: &mut Rng, bytes: usize) -> Pace {
    Pace {
        start: seconds(one_of(rng, &[0, 0, 0, 1, 12, 200])),
        step: (bytes / rng.usize(1..100)).max(1),
        pause: millis(one_of(rng, &[0, 0, 1, 30, 500])),
    }
}

/// Makes a pair whose applications end as `finishes` say.
fn random_pair(rng: &mut Rng, finishes: [Finish; 2]) -> Pair {
    let mut pair = Pair::new([conditions(rng), conditions(rng)], rng.u64(..));
    let sizes = [(); 2].map(|()| {
        let most = one_of(rng, &[0, 100, 20_000, 400_000]);
        rng.usize(..=most)
    });
    let [client, server] = [CLIENT, SERVER].map(|host| Application {
        to_write: sizes[host],
        writing: pace(rng, sizes[host]),
        reading: pace(rng, sizes[1 - host]),
        finish: finishes[host],
    });
    pair.connect(client, server);

    let [has_sack, has_timestamps, has_scaling] = [(); 3].map(|()| rng.u8(..5) > 0);
    pair.edit_syn = Box::new(move |syn| {
        syn.options.permits_sack = has_sack;
        syn.options.timestamps.take_if(|_| !has_timestamps);
        syn.options.window_shift.take_if(|_| !has_scaling);
    });
    pair
}

/// Runs the pair to its end. On some hosts, other connections take the whole budget in the meantime.
fn run(pair: &mut Pair, rng: &mut Rng, seed: u64) {
    pair.run_until(Time::ZERO + millis(rng.u64(..1000)));
    let mut others = pair.configs.each_ref().map(|config| Share::new(&config.budget));
    others.iter_mut().for_each(|share| share.set_used(one_of(rng, &[0, 0, TOTAL])));
    assert!(pair.run_until(seconds(LIMIT)), "seed {seed} does not end");
    drop(others);
    assert_eq!(pair.configs.each_ref().map(|config| config.budget.used()), [0, 0], "seed {seed}");
}

/// Whether the link lost so much of the handshake that one end gave it up.
fn never_opened(ends: &[End; 2]) -> bool {
    ends.iter().any(|end| !end.has_opened && end.outcome == Some(Err(Failure::TimedOut)))
}

fn check_orderly(seeds: Range<u64>) {
    let mut unopened = 0;
    for seed in seeds.clone() {
        let rng = &mut Rng::with_seed(seed);
        let finishes = [
            [Finish::Close; 2],
            [Finish::Close, Finish::CloseAfterFin],
            [Finish::CloseAfterFin, Finish::Close],
        ];
        let finishes = one_of(rng, &finishes);
        let mut pair = random_pair(rng, finishes);
        run(&mut pair, rng, seed);
        let [client, server] = &pair.connections[0];
        if never_opened(&pair.connections[0]) {
            unopened += 1;
            continue;
        }
        assert_eq!([client.outcome, server.outcome], [Some(Ok(())); 2], "seed {seed}");
        assert_eq!(client.read, server.application.to_write, "seed {seed}");
        assert_eq!(server.read, client.application.to_write, "seed {seed}");
    }
    assert!(unopened * 200 < seeds.count(), "{unopened} connections never opened");
}

#[test]
fn thousands_of_connections_deliver_every_byte_and_end_in_order() {
    check_orderly(0..3000);
}

#[test]
fn a_reset_never_passes_for_an_orderly_end() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let aborter = rng.usize(..2);
        let mut finishes = [Finish::CloseAfterFin; 2];
        finishes[aborter] = Finish::Abort;
        let mut pair = random_pair(rng, finishes);
        run(&mut pair, rng, seed);
        let ends = &pair.connections[0];
        if !never_opened(ends) {
            assert_eq!(ends[aborter].outcome, Some(Err(Failure::Aborted)), "seed {seed}");
            assert!(matches!(ends[1 - aborter].outcome, Some(Err(_))), "seed {seed}");
        }
    }
}

#[test]
fn readers_that_stop_hold_no_more_than_the_budget_and_another_connection_still_works() {
    const STALLED: usize = 700;
    let link = Conditions { delay: millis(1), keeps_batches: true, ..Conditions::default() };
    let mut pair = Pair::new([link.clone(), link], 1);
    let never_reading =
        Application { reading: Pace { start: Time::NEVER, ..Pace::FULL_SPEED }, ..Application::writing(0) };
    for _ in 0..STALLED {
        pair.connect(Application::writing(usize::MAX), never_reading);
    }
    pair.run_until(seconds(2));
    for config in &pair.configs {
        assert!(config.budget.used() > TOTAL / 2, "the test does not fill the budget");
        assert!(config.budget.used() <= TOTAL + STALLED * GUARANTEED, "{}", config.budget.used());
    }

    pair.connect(Application::writing(1_000_000), Application::writing(0));
    pair.run_until(seconds(3));
    assert_eq!(pair.connections[STALLED][SERVER].read, 1_000_000);
}
