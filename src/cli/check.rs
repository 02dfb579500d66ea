//! `tunhop check`: validates the settings and prints those in force, without starting a node.

use anyhow::Result;
use clap::Args;

use super::options::NodeOptions;
use super::output;
use crate::agent::check_credentials;
use crate::config::{Settings, harmless, to_yaml};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    node: NodeOptions,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let mut loaded = Settings::load(&options.node.sources())?;
    // Settings without a secret or an invitation are still worth printing, so that lack is only a warning
    // here.
    if let Err(error) = check_credentials(&loaded.settings) {
        loaded.warnings.push(error.to_string());
    }
    for warning in &loaded.warnings {
        output::note(format_args!("warning: {}", harmless(warning)));
    }
    if options.json {
        output::json(&loaded.in_force)
    } else {
        output::line(to_yaml(&loaded.in_force).trim_end())
    }
}
