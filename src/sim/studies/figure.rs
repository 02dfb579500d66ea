//! Groups the samples of a study into figures, with a mean and a deviation for each point.

use serde::Serialize;

/// The name of a figure, and the labels of its axes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Axes {
    /// The name, which can be part of a file's name.
    pub name: &'static str,
    pub x: &'static str,
    pub y: &'static str,
}

/// One value from one run, with the figure, series and x that it belongs to.
pub struct Sample {
    axes: Axes,
    series: &'static str,
    x: f64,
    y: f64,
}

/// One plot or table.
#[derive(Debug, PartialEq, Serialize)]
pub struct Figure {
    #[serde(flatten)]
    pub axes: Axes,
    pub series: Vec<Series>,
}

/// One curve of a figure.
#[derive(Debug, PartialEq, Serialize)]
pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
}

/// The values that all seeds gave at one x.
#[derive(Debug, PartialEq, Serialize)]
pub struct Point {
    pub x: f64,
    pub mean: f64,
    /// The sample standard deviation of the values.
    pub deviation: f64,
    pub values: Vec<f64>,
}

impl Axes {
    /// Returns a sample for this figure.
    pub(super) fn sample(self, series: &'static str, x: f64, y: f64) -> Sample {
        Sample { axes: self, series, x, y }
    }
}

impl Point {
    pub fn new(x: f64, values: Vec<f64>) -> Self {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let sum_of_squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let variance = sum_of_squares / (count - 1.0).max(1.0);
        Self { x, mean, deviation: variance.sqrt(), values }
    }
}

/// Returns the figures that the samples make. Figures, series and points keep the order of their first
/// samples.
pub fn from_samples(samples: impl Iterator<Item = Sample>) -> Vec<Figure> {
    let groups = group_by(samples, |sample| sample.axes);
    groups.into_iter().map(|(axes, samples)| Figure { axes, series: series_of(samples) }).collect()
}

fn series_of(samples: Vec<Sample>) -> Vec<Series> {
    let groups = group_by(samples, |sample| sample.series);
    groups
        .into_iter()
        .map(|(name, samples)| Series { name: name.into(), points: points_of(samples) })
        .collect()
}

fn points_of(samples: Vec<Sample>) -> Vec<Point> {
    let groups = group_by(samples, |sample| sample.x);
    groups
        .into_iter()
        .map(|(x, samples)| Point::new(x, samples.iter().map(|sample| sample.y).collect()))
        .collect()
}

/// Groups samples by a key, in the order in which the keys first appear.
fn group_by<K: PartialEq>(
    samples: impl IntoIterator<Item = Sample>,
    key_of: impl Fn(&Sample) -> K,
) -> Vec<(K, Vec<Sample>)> {
    let mut groups: Vec<(K, Vec<Sample>)> = Vec::new();
    for sample in samples {
        let key = key_of(&sample);
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, group)) => group.push(sample),
            None => groups.push((key, vec![sample])),
        }
    }
    groups
}
