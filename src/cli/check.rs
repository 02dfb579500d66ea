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
    loaded.warnings.extend(check_credentials(&loaded.settings).err().map(|lack| lack.to_string()));
    loaded.warnings.iter().for_each(|warning| output::note(format_args!("warning: {}", harmless(warning))));
    if options.json {
        output::json(&loaded.in_force)
    } else {
        output::line(to_yaml(&loaded.in_force).trim_end())
    }
}
