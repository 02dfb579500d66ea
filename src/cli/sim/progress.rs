//! Shows on standard error how far a simulation has got.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::cli::output;

/// Away from a terminal, a job prints no progress until it has taken this long.
const QUIET_PERIOD: Duration = Duration::from_secs(5);

/// A bar at a terminal, and elsewhere a line for each tenth of a long job. Dropping it clears the bar.
pub struct Progress {
    bar: ProgressBar,
    /// The name of what is counted, in the plural.
    unit: &'static str,
}

impl Progress {
    pub fn new(unit: &'static str) -> Self {
        let template = format!("{{bar:40}} {{pos}} of {{len}} {unit}, {{elapsed}}");
        let style = ProgressStyle::with_template(&template).expect("the template is a constant");
        Self { bar: ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear), unit }
    }

    pub fn show(&self, done: u64, total: u64) {
        let tenths = |count: u64| count * 10 / total.max(1);
        let is_new_tenth = tenths(done) > tenths(self.bar.position());
        if is_new_tenth && self.bar.elapsed() >= QUIET_PERIOD && !std::io::stderr().is_terminal() {
            output::note(format_args!("{done} of {total} {}", self.unit));
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
    }
}
