//! `tunhop up`: starts the log, and runs a node in the foreground.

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

/// Marks an error that the log has already reported, so that it is not printed again.
#[derive(Debug, thiserror::Error)]
#[error("")]
pub struct AlreadyLogged;

pub fn run(options: &Options) -> Result<()> {
    let level = log_level()?;
    logs::start(level, options.log_format);
    agent::run(options.node.sources()).map_err(|error| {
        if options.log_format == logs::Format::Text || level == LevelFilter::OFF {
            return error;
        }
        // A program that reads a JSON log must get the fatal error as JSON too.
        tracing::error!("{}", harmless(&format!("{error:#}")));
        error.context(AlreadyLogged)
    })
}

fn log_level() -> Result<LevelFilter, ConfigError> {
    match std::env::var("TUNHOP_LOG") {
        Ok(level) if !level.is_empty() => {
            level.parse().map_err(|_| ConfigError::new("TUNHOP_LOG: write off, error, warn, info or debug"))
        }
        _ => Ok(LevelFilter::INFO),
    }
}
