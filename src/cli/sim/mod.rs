//! `tunhop sim`, which runs the simulator. Each verb has a file.

mod number;
mod plot;
mod progress;
mod run;
mod study;
mod summary;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum Verb {
    /// Simulate a topology or a radio scenario
    Run(Box<run::Options>),
    /// Repeat one of the published experiments
    Study(study::Options),
}

pub fn run(verb: &Verb) -> Result<()> {
    match verb {
        Verb::Run(options) => run::run(options),
        Verb::Study(options) => study::run(options),
    }
}
