//! The papers' experiments. Each study is a list of trials, and each trial is run once for every seed.

mod c_olsr;
mod clusters;
mod flooding;
mod mobile;
mod mprdv;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;

use super::graph::Graph;
use super::movement::random_point;
use super::{Flows, Link, Report, Scenario, Setting, World};
use crate::olsr::{self, Flooding, Metric, Mode, Timers};

pub struct Study {
    pub name: &'static str,
    pub published: &'static str,
    /// If it is to be quick: fewer points, and smaller and shorter runs.
    trials: fn(is_quick: bool) -> Vec<Trial>,
}

pub const STUDIES: [Study; 5] =
    [flooding::STUDY, mobile::JITTER, mobile::MOBILITY, mprdv::STUDY, clusters::STUDY];

type Trial = Box<dyn Fn(u64) -> Vec<Sample> + Sync>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Axes {
    /// Fit for a file's name.
    pub name: &'static str,
    pub x: &'static str,
    pub y: &'static str,
}

struct Sample {
    axes: Axes,
    series: String,
    x: f64,
    y: f64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Figure {
    #[serde(flatten)]
    pub axes: Axes,
    pub series: Vec<Series>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Point {
    pub x: f64,
    pub mean: f64,
    /// The sample standard deviation over the seeds.
    pub deviation: f64,
    pub values: Vec<f64>,
}

impl Axes {
    fn sample(self, series: &str, x: f64, y: f64) -> Sample {
        Sample { axes: self, series: series.into(), x, y }
    }
}

impl Point {
    pub fn of(x: f64, values: Vec<f64>) -> Self {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        Self { x, mean, deviation: (squares / (count - 1.0).max(1.0)).sqrt(), values }
    }
}

impl Study {
    /// `progress` is told how many runs are done, and of how many. The result does not depend on `threads`.
    pub fn run(
        &self,
        seeds: u64,
        is_quick: bool,
        threads: usize,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Vec<Figure> {
        let trials = (self.trials)(is_quick);
        let runs: Vec<_> =
            trials.iter().flat_map(|trial| (1..=seeds).map(move |seed| (trial, seed))).collect();
        let (begun, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let next = || {
            let index = begun.fetch_add(1, Relaxed);
            let samples = runs.get(index).map(|&(trial, seed)| trial(seed))?;
            progress(done.fetch_add(1, Relaxed) + 1, runs.len());
            Some((index, samples))
        };
        progress(0, runs.len());
        let mut results: Vec<_> = std::thread::scope(|scope| {
            let workers: Vec<_> =
                (0..threads).map(|_| scope.spawn(|| std::iter::from_fn(next).collect::<Vec<_>>())).collect();
            workers.into_iter().flat_map(|worker| worker.join().expect("a trial does not panic")).collect()
        });
        results.sort_by_key(|&(index, _)| index);
        figures(results.into_iter().flat_map(|(_, samples)| samples))
    }
}

fn figures(samples: impl Iterator<Item = Sample>) -> Vec<Figure> {
    let series = |(name, samples)| {
        let points = grouped(samples, |sample: &Sample| sample.x).into_iter();
        let point =
            |(x, samples): (f64, Vec<Sample>)| Point::of(x, samples.iter().map(|sample| sample.y).collect());
        Series { name, points: points.map(point).collect() }
    };
    let figure = |(axes, samples)| Figure {
        axes,
        series: grouped(samples, |sample: &Sample| sample.series.clone()).into_iter().map(series).collect(),
    };
    grouped(samples, |sample| sample.axes).into_iter().map(figure).collect()
}

/// In the order in which the keys first appear.
fn grouped<T, K: PartialEq>(
    items: impl IntoIterator<Item = T>,
    key_of: impl Fn(&T) -> K,
) -> Vec<(K, Vec<T>)> {
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for item in items {
        let key = key_of(&item);
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, group)) => group.push(item),
            None => groups.push((key, vec![item])),
        }
    }
    groups
}

/// Every paper counts hops, and uses the RFC's timers and its rule for relaying.
fn routing(mode: Mode) -> olsr::Settings {
    olsr::Settings {
        mode,
        timers: Timers::Rfc,
        metric: Metric::Hops,
        flooding: Flooding::FirstCopy,
        ..olsr::Settings::default()
    }
}

/// Nodes at random in a square, sized so that one away from its edges has `density` neighbours on average.
/// The medium is perfect. Control traffic is counted for `measured` after `warm_up`.
fn scattered(
    nodes: usize,
    density: f64,
    routing: olsr::Settings,
    [warm_up, measured]: [u64; 2],
    seed: u64,
) -> Scenario {
    let (mut rng, side) = (Rng::with_seed(seed), (nodes as f64 * std::f64::consts::PI / density).sqrt());
    let points: Vec<_> = (0..nodes).map(|_| random_point(&mut rng, [side; 2])).collect();
    Scenario {
        nodes,
        setting: Setting::Links(
            Graph::within_range(&points, 1.0).edges().map(|[a, b]| Link::perfect(a, b)).collect(),
        ),
        routing,
        flows: Flows::NONE,
        duration: Duration::from_secs(warm_up + measured),
        warm_up: Duration::from_secs(warm_up),
        start_within: Duration::ZERO,
    }
}

fn finished(scenario: Scenario, seed: u64) -> (World, Report) {
    let mut world = World::new(scenario, seed);
    world.run(drop);
    let report = world.report();
    (world, report)
}
