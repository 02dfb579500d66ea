//! `tunhop up`: starts the log, and runs a node in the foreground or the background.

use anyhow::Result;
use clap::Args;
use tracing::level_filters::LevelFilter;

use super::options::NodeOptions;
use super::{detached, output, started};
use crate::agent::state::{State, down_command};
use crate::agent::{self, Launch, logs};
use crate::config::{ConfigError, Settings, Sources, harmless, paths};
use crate::os::process;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    node: NodeOptions,
    /// Run it in the background, and return once it is ready. `tunhop down` stops it
    #[arg(short, long)]
    detach: bool,
    #[arg(long = detached::FLAG, hide = true)]
    is_in_background: bool,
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
    let sources = options.node.sources();
    if options.is_in_background {
        return process::run_in_background(|| run_in_background(sources, level, options.log_format));
    }
    if options.detach {
        return detach(&sources);
    }
    logs::start(level, options.log_format, None);
    agent::run(sources, Launch::default()).map_err(|error| {
        let message = harmless(&format!("{error:#}"));
        agent::notify_failure(&message);
        if options.log_format == logs::Format::Text || level == LevelFilter::OFF {
            return error;
        }
        // A program that reads a JSON log must get the fatal error as JSON too.
        tracing::error!("{message}");
        error.context(AlreadyLogged)
    })
}

fn detach(sources: &Sources) -> Result<()> {
    let settings = Settings::load(sources)?.settings;
    agent::check_credentials(&settings)?;
    // This makes the folder for the log, and keeps a second node out of the first one's.
    drop(State::open(&settings.state_dir)?);
    let [log, _] = paths::logs(&settings.state_dir);
    let earlier_length = log.metadata().map_or(0, |file| file.len() as usize);
    detached::start(&mut detached::own_command()?)?;
    let lines = std::fs::read(&log).unwrap_or_default();
    for line in String::from_utf8_lossy(lines.get(earlier_length..).unwrap_or_default()).lines() {
        if let Some((_, warning)) = line.split_once(" WARN ") {
            output::note(format_args!("warning: {warning}"));
        }
    }
    let down = down_command(&settings.state_dir);
    started::report(&settings.socket, &format!("Its log is {}, and `{down}` stops it.", log.display()))
}

fn run_in_background(sources: Sources, level: LevelFilter, format: logs::Format) -> Result<()> {
    let state_dir = Settings::state_dir(&sources)?;
    logs::start(level, format, Some(&state_dir));
    let [log, _] = paths::logs(&state_dir);
    agent::run(sources, Launch { log: Some(log), on_ready: Some(detached::report_ready) }).map_err(|error| {
        let message = harmless(&format!("{error:#}"));
        tracing::error!("{message}");
        detached::report_error(&message);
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
