//! `tunhop sim`.

mod plot;
mod run;
mod study;

use std::io::IsTerminal;

use anyhow::Result;
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};

use super::output;

#[derive(Subcommand)]
pub enum Verb {
    /// Simulate a topology or a radio scenario
    Run(run::Options),
    /// Repeat one of the published experiments
    Study(study::Options),
}

pub fn run(verb: &Verb) -> Result<()> {
    match verb {
        Verb::Run(options) => run::run(options),
        Verb::Study(options) => study::run(options),
    }
}

/// A bar at a terminal, and elsewhere a line for each tenth of a long job.
struct Progress {
    bar: ProgressBar,
    unit: &'static str,
}

impl Progress {
    fn new(unit: &'static str) -> Self {
        let style =
            ProgressStyle::with_template(&format!("{{bar:40}} {{pos}} of {{len}} {unit}, {{elapsed}}"));
        let bar = ProgressBar::new(0).with_style(style.expect("the template is a constant"));
        Self { bar: bar.with_finish(indicatif::ProgressFinish::AndClear), unit }
    }

    fn show(&self, done: u64, total: u64) {
        let is_new_tenth = done * 10 / total.max(1) > self.bar.position() * 10 / total.max(1);
        if is_new_tenth && self.bar.elapsed().as_secs() >= 5 && !std::io::stderr().is_terminal() {
            output::note(format_args!("{done} of {total} {}", self.unit));
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
    }
}

/// Three significant digits, or all of the whole part.
fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().position(|&limit| value.abs() >= limit).unwrap_or(3);
    format!("{value:.decimals$}")
}
