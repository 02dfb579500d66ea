use std::io::{self, IsTerminal};

use anyhow::Result;
use tracing::level_filters::LevelFilter;

use super::options::NodeOptions;
use crate::agent;
use crate::config::ConfigError;

pub fn run(options: &NodeOptions) -> Result<()> {
    let level = std::env::var("TUNHOP_LOG")
        .ok()
        .filter(|level| !level.is_empty())
        .map_or(Ok(LevelFilter::INFO), |level| level.parse());
    let level = level.map_err(|_| ConfigError::new("TUNHOP_LOG: write off, error, warn, info or debug"))?;
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level).with_target(false);
    logger.with_ansi(io::stderr().is_terminal()).log_internal_errors(false).init();
    agent::run(options.sources())
}
