//! Runs a study: each of its trials once for every seed, spread over threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::figure::{self, Figure, Sample};

/// One published experiment.
pub struct Study {
    pub name: &'static str,
    /// The paper's result, in one line.
    pub published: &'static str,
    pub(super) trials: fn(Scale) -> Vec<Trial>,
}

/// How much of an experiment to run.
#[derive(Clone, Copy)]
pub enum Scale {
    /// The runs have the paper's parameters.
    Full,
    /// The runs are fewer, smaller and shorter.
    Quick,
}

/// One setting of an experiment's parameters. It simulates with the seed that it is given, and returns
/// samples.
pub type Trial = Box<dyn Fn(u64) -> Vec<Sample> + Sync>;

impl Study {
    /// Runs every trial with the seeds from 1 to `seeds`. The result does not depend on `threads`.
    /// `progress` is called with the number of finished runs and the number of all runs.
    pub fn run(
        &self,
        seeds: u64,
        scale: Scale,
        threads: usize,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Vec<Figure> {
        let trials = (self.trials)(scale);
        let runs: Vec<_> =
            trials.iter().flat_map(|trial| (1..=seeds).map(move |seed| (trial, seed))).collect();
        let finished = AtomicUsize::new(0);
        progress(0, runs.len());
        let samples = parallel_map(&runs, threads, |&(trial, seed)| {
            let samples = trial(seed);
            progress(finished.fetch_add(1, Relaxed) + 1, runs.len());
            samples
        });
        figure::from_samples(samples.into_iter().flatten())
    }
}

/// Applies `work` to every job on a pool of threads, and returns the results in the order of the jobs.
fn parallel_map<J: Sync, R: Send>(jobs: &[J], threads: usize, work: impl Fn(&J) -> R + Sync) -> Vec<R> {
    let next_index = AtomicUsize::new(0);
    let worker = || {
        let mut results = Vec::new();
        loop {
            let index = next_index.fetch_add(1, Relaxed);
            let Some(job) = jobs.get(index) else { return results };
            results.push((index, work(job)));
        }
    };
    let mut results: Vec<(usize, R)> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a trial does not panic")).collect()
    });
    results.sort_by_key(|&(index, _)| index);
    results.into_iter().map(|(_, result)| result).collect()
}
