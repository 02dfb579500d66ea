//! The experiments of the published papers, which `tunhop sim study` repeats.
//!
//! `study` runs an experiment's trials, `figure` turns their samples into curves, and `setup` has the
//! scenarios that experiments share. Each other file holds the experiments of one paper, or a model that one
//! needs.

mod c_olsr;
mod clusters;
mod figure;
mod flooding;
mod mobile;
mod mprdv;
mod setup;
mod study;

pub use figure::{Axes, Figure, Point, Series};
pub use study::{Scale, Study};

pub const STUDIES: [Study; 5] =
    [flooding::STUDY, mobile::JITTER, mobile::MOBILITY, mprdv::STUDY, clusters::STUDY];
