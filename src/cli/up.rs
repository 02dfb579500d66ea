use anyhow::Result;
use clap::Args;
use tracing::level_filters::LevelFilter;

use super::options::NodeOptions;
use crate::agent::{self, logs};
use crate::config::{ConfigError, harmless};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    node: NodeOptions,
    /// How the log is written. TUNHOP_LOG sets its level
    #[arg(long, env = "TUNHOP_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: logs::Format,
}

/// The log has it already.
#[derive(Debug, thiserror::Error)]
#[error("")]
pub struct Logged;

pub fn run(options: &Options) -> Result<()> {
    let level = std::env::var("TUNHOP_LOG")
        .ok()
        .filter(|level| !level.is_empty())
        .map_or(Ok(LevelFilter::INFO), |level| level.parse());
    let level = level.map_err(|_| ConfigError::new("TUNHOP_LOG: write off, error, warn, info or debug"))?;
    logs::start(level, options.log_format);
    agent::run(options.node.sources()).map_err(|error| {
        if options.log_format == logs::Format::Text || level == LevelFilter::OFF {
            return error;
        }
        tracing::error!("{}", harmless(&format!("{error:#}")));
        error.context(Logged)
    })
}
