//! Runs the same scripts over the kernel alone and through each path, and compares what the ends observe.
//!
//! `SEEDS=FIRST..END` runs other scripts than the usual ones.

use std::ops::Range;
use std::thread::scope;

use super::paths::*;
use super::script::*;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![every_path_agrees_with_the_kernel, every_path_agrees_with_the_kernel_over_a_bad_link]
}

/// This many scripts run at once, which is every plot led by each end.
const BATCH: usize = 2 * PLOTS.len();

fn every_path_agrees_with_the_kernel() {
    compare(&Paths::start(Link::Clean, ""), 0..36, 8_000_000);
}

fn every_path_agrees_with_the_kernel_over_a_bad_link() {
    let paths = Paths::start(Link::Bad, "");
    compare(&paths, 36..54, 1_000_000);
    assert!(
        paths.net.status(GATEWAY)["drops"]["replayed"].as_u64().unwrap() > 0,
        "the traffic did not cross the bad link"
    );
}

fn compare(paths: &Paths, usual_seeds: Range<u64>, max_bytes: usize) {
    let scripts: Vec<_> = seeds(usual_seeds).map(|seed| Script::new(seed, max_bytes)).collect();
    let mut differences = String::new();
    for batch in scripts.chunks(BATCH) {
        let [expected, through_tunhop @ ..] = run(paths, batch);
        for (script, direct) in batch.iter().zip(&expected) {
            let is_odd =
                |end: &Observed| [end.reading, end.writing].iter().any(|stop| matches!(stop, Stop::Other(_)));
            assert!(!direct.iter().any(is_odd), "the kernel gives {direct:?} for {script:?}");
        }
        for (path, observed) in THROUGH_TUNHOP.iter().zip(through_tunhop) {
            for ((script, direct), observed) in batch.iter().zip(&expected).zip(observed) {
                if observed != *direct {
                    differences += &format!("\n{script:?}\n  Direct: {direct:?}\n  {path:?}: {observed:?}");
                }
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

/// Runs all scripts at once, directly and through each path.
fn run(paths: &Paths, scripts: &[Script]) -> [Vec<[Observed; 2]>; 1 + THROUGH_TUNHOP.len()] {
    scope(|scope| {
        let running = std::array::from_fn(|index| {
            let path = index.checked_sub(1).map_or(Path::Direct, |index| THROUGH_TUNHOP[index]);
            let connections: Vec<_> = scripts.iter().map(|script| (script, paths.connect(path))).collect();
            connections
        })
        .map(|connections| {
            connections.into_iter().map(|(script, ends)| scope.spawn(|| script.run(ends))).collect::<Vec<_>>()
        });
        running.map(|threads| threads.into_iter().map(|thread| thread.join().unwrap()).collect())
    })
}
