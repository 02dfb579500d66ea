//! The experiments of the published papers, which `tunhop sim study` repeats.
//!
//! `study` runs an experiment's trials, `figure` turns their samples into curves, and `setup` has the
//! scenarios that experiments share. Each other file holds one experiment, or a scenario or a model
//! that some need.

mod c_olsr;
mod cluster_bounds;
mod clusters;
mod evaluation;
mod figure;
mod flooding;
mod jitter;
mod mobility;
mod mprdv;
mod setup;
mod study;
mod tcp;

pub use figure::{Axes, Figure, Point, Series};
pub use study::{Scale, Study};

pub const STUDIES: [Study; 6] =
    [flooding::STUDY, jitter::STUDY, mobility::STUDY, tcp::STUDY, mprdv::STUDY, clusters::STUDY];
