//! `tunhop sim`, which runs the simulator. Each verb has a file.

mod number;
mod plot;
mod progress;
mod run;
mod study;
mod summary;

use anyhow::Result;
use clap::{Args, Subcommand};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Options {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Simulate a topology or a radio scenario
    Run(Box<run::Options>),
    /// Repeat one of the published experiments
    Study(study::Options),
}

pub fn run(Options { verb }: &Options) -> Result<()> {
    match verb {
        Verb::Run(options) => run::run(options),
        Verb::Study(options) => study::run(options),
    }
}
