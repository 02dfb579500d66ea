//! Tests that no overload outlasts its cause: once it ends, the mesh is right and quiet within a stated time.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use super::*;
use crate::testing::Overload;

/// Every route works within this many seconds of an overload's end. docs/olsr.md promises both times.
const RIGHT_WITHIN: u64 = 30;
/// From this many seconds after its end, the nodes send under `QUIET_RATE` bytes a second on average.
const QUIET_WITHIN: u64 = 60;
const QUIET_RATE: usize = 1000;
/// The variable `SEEDS` can name a range to try after these.
const USUAL_SEEDS: Range<u64> = 0..3;

/// Returns a mesh with default settings in which all hosts can talk, and dial host 0. Nothing has run yet.
fn crowd(hosts: usize, seed: u64) -> Network<Host> {
    let mut network = mesh(hosts, &star(hosts), &Settings::default(), seed);
    on_one_network(&mut network, |_, _| true);
    network
}

fn settled_crowd(hosts: usize, seed: u64) -> Network<Host> {
    let mut network = crowd(hosts, seed);
    network.run_for(millis(30_000));
    network
}

/// Returns whether the next hops lead from every host to every other.
fn is_right(network: &Network<Host>) -> bool {
    let hosts = network.machines().len();
    let arrives = |from, to| {
        std::iter::successors(Some(from), |&host| next_hop(network, host, to))
            .take(hosts)
            .any(|host| host == to)
    };
    (0..hosts).all(|from| (0..hosts).all(|to| arrives(from, to)))
}

fn mean_rate(network: &mut Network<Host>, seconds: usize) -> usize {
    send_rates(network, seconds).iter().sum::<usize>() / network.machines().len()
}

/// Runs a mesh under `overload` for a while. Returns the mesh with the mean rate at which its nodes sent.
fn endure(mut network: Network<Host>, overload: Overload, rng: &mut Rng) -> (Network<Host>, usize) {
    network.overload = overload;
    let rate = mean_rate(&mut network, rng.usize(20..60));
    network.overload = Overload::default();
    (network, rate)
}

/// Checks the recovery from what `overloaded` does under each seed, and returns the figures.
fn check_recovery(overloaded: impl Fn(u64, &mut Rng) -> (Network<Host>, usize)) -> String {
    let further_seeds = std::env::var("SEEDS").map_or(0..0, |range| {
        let (start, end) = range.split_once("..").unwrap();
        start.parse().unwrap()..end.parse().unwrap()
    });
    let mut figures = String::new();
    for seed in USUAL_SEEDS.chain(further_seeds.filter(|seed| !USUAL_SEEDS.contains(seed))) {
        let (mut network, loaded_rate) = overloaded(seed, &mut Rng::with_seed(seed));
        let mut right_from = 0;
        for second in 0..QUIET_WITHIN {
            if !is_right(&network) {
                right_from = second + 1;
            }
            network.run_for(millis(1000));
        }
        let rate = mean_rate(&mut network, 30);
        let hosts = network.machines().len();
        let line = format!(
            "{hosts} nodes sent {loaded_rate} B/s, were right after {right_from} s, and send {rate} B/s"
        );
        println!("seed {seed}: {line}");
        assert!(right_from <= RIGHT_WITHIN, "seed {seed}: {line}");
        assert!(rate < QUIET_RATE, "seed {seed}: {line}");
        assert!(is_right(&network), "seed {seed}");
        if USUAL_SEEDS.contains(&seed) {
            writeln!(figures, "{line}").unwrap();
        }
    }
    figures
}

fn starved(rng: &mut Rng) -> Overload {
    Overload {
        datagram_time: millis(rng.u64(5..100)),
        time_slice: millis(rng.u64(100..2000)),
        ..Overload::default()
    }
}

#[test]
fn a_mesh_recovers_from_a_mass_start_on_starved_processors() {
    let figures = check_recovery(|seed, rng| endure(crowd(rng.usize(30..70), seed), starved(rng), rng));
    expect![[r#"
        54 nodes sent 7800 B/s, were right after 2 s, and send 163 B/s
        56 nodes sent 178 B/s, were right after 3 s, and send 302 B/s
        38 nodes sent 118 B/s, were right after 3 s, and send 241 B/s
    "#]]
    .assert_eq(&figures);
}

#[test]
fn a_mesh_recovers_from_starved_processors() {
    let figures =
        check_recovery(|seed, rng| endure(settled_crowd(rng.usize(20..50), seed), starved(rng), rng));
    expect![[r#"
        38 nodes sent 763 B/s, were right after 0 s, and send 183 B/s
        39 nodes sent 2347 B/s, were right after 0 s, and send 81 B/s
        26 nodes sent 627 B/s, were right after 0 s, and send 89 B/s
    "#]]
    .assert_eq(&figures);
}

#[test]
fn a_mesh_recovers_from_a_slow_channel() {
    let figures = check_recovery(|seed, rng| {
        let hosts = rng.usize(20..50);
        let network = if seed % 2 == 0 { crowd(hosts, seed) } else { settled_crowd(hosts, seed) };
        // That is from 4 to 64 kbit/s.
        let byte_time = Duration::from_micros(rng.u64(125..2000));
        endure(network, Overload { byte_time, ..Overload::default() }, rng)
    });
    expect![[r#"
        38 nodes sent 2357 B/s, were right after 10 s, and send 479 B/s
        39 nodes sent 5682 B/s, were right after 3 s, and send 377 B/s
        26 nodes sent 370 B/s, were right after 5 s, and send 319 B/s
    "#]]
    .assert_eq(&figures);
}

#[test]
fn a_mesh_recovers_from_flapping_links() {
    let figures = check_recovery(|seed, rng| {
        let hosts = rng.usize(20..50);
        let mut network = settled_crowd(hosts, seed);
        let pairs = (0..hosts).flat_map(|a| (0..a).map(move |b| (underlay(a), underlay(b))));
        let mut rates = Vec::new();
        for _ in 0..8 {
            let cut = Vec::from_iter(pairs.clone().filter(|_| rng.bool()));
            cut.iter().for_each(|&(a, b)| network.disconnect(a, b));
            rates.push(mean_rate(&mut network, rng.usize(1..8)));
            cut.iter().for_each(|&(a, b)| network.connect(a, b));
        }
        (network, rates.iter().sum::<usize>() / rates.len())
    });
    expect![[r#"
        38 nodes sent 29609 B/s, were right after 0 s, and send 109 B/s
        39 nodes sent 31270 B/s, were right after 0 s, and send 225 B/s
        26 nodes sent 16530 B/s, were right after 0 s, and send 235 B/s
    "#]]
    .assert_eq(&figures);
}

#[test]
fn nodes_that_run_late_lose_no_link_and_change_no_cost() {
    let costs = |network: &Network<Host>| {
        Vec::from_iter(network.machines().iter().map(|host| host.node.router.known_links()))
    };
    for slice in [30, 300, 900] {
        let mut network = mesh(6, &ring(6), &without_direct_paths(), slice);
        network.delay = 1000..1001;
        network.run_for(millis(30_000));
        let before = costs(&network);
        network.overload =
            Overload { datagram_time: millis(1), time_slice: millis(slice), ..Overload::default() };
        network.run_for(millis(120_000));
        assert_eq!(network.machines().iter().map(|host| host.links_lost).sum::<usize>(), 0, "{slice} ms");
        assert_eq!(costs(&network), before, "{slice} ms");
    }
}
