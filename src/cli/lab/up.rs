//! `tunhop lab up`, which builds a lab and starts its agents.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;

use super::agents;
use super::shape::Shape;
use crate::cli::output;
use crate::lab::Lab;
use crate::lab::backend::docker;
use crate::os::process;
use crate::trust::Name;

/// The least time between two lines of progress, away from a terminal.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// The escape sequences that move the cursor up a line and erase that line.
const ERASE_LAST_LINE: &str = "\x1b[A\x1b[K";

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    shape: Shape,
    /// Use containers instead of namespaces
    #[arg(long)]
    docker: bool,
    /// Build the hosts and links, and start no agent
    #[arg(long)]
    no_start: bool,
}

pub fn run(name: &Name, options: &Options) -> Result<()> {
    let start = Instant::now();
    let mut plan = options.shape.plan()?;
    if options.docker {
        docker::adapt_plan(&mut plan, name, &options.shape.image)?;
    }
    // From here on Ctrl-C is an error like any other, so the guard removes what has been made.
    process::defer_interruptions()?;
    output::note(format_args!("Building {} nodes and {} links", plan.nodes().len(), plan.links().len()));
    let (lab, guard) = Lab::create(name, plan)?;
    if !options.no_start {
        agents::start_all(&lab, progress_printer())?;
    }
    process::check_interrupted()?;
    guard.keep()?;
    output::note(format_args!("The lab `{name}` is up after {:.1} s", start.elapsed().as_secs_f64()));
    Ok(())
}

/// Returns a function that shows progress. It rewrites one line at a terminal, and elsewhere prints one a
/// second.
fn progress_printer() -> impl FnMut(&str) {
    let is_terminal = std::io::stderr().is_terminal();
    let mut last_printed = Instant::now();
    move |text| {
        if is_terminal {
            output::note(format_args!("{ERASE_LAST_LINE}{text}"));
        } else if last_printed.elapsed() >= PROGRESS_INTERVAL {
            last_printed = Instant::now();
            output::note(text);
        }
    }
}
