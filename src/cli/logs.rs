//! `tunhop logs`: prints the log of a detached node or of the service.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::Args;

use super::log_reader::LogReader;
use super::managers::{self, Service};
use super::output;
use super::replacement::become_command;
use super::running::Place;
use crate::agent::control::{Client, Question, Status};
use crate::config::paths;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// Go on printing new lines
    #[arg(short, long)]
    follow: bool,
    /// How many of the last lines to print
    #[arg(short = 'n', long, default_value_t = 200, value_name = "COUNT")]
    lines: u32,
    #[command(flatten)]
    place: Place,
}

pub fn run(options: &Options) -> Result<()> {
    let socket = options.place.find().ok().flatten().and_then(|node| node.socket);
    let status: Option<Status> = socket.and_then(|socket| Client::ask(&socket, Question::Status).ok());
    if status.is_none() && options.place.has_only_another_socket()? {
        bail!("no node answers at that socket; name its folder with --state-dir to read its last log");
    }
    let [own_log, _] = paths::logs(&options.place.folder.path()?);
    let pid = status.as_ref().and_then(|status| status.pid);
    let is_the_one =
        |service: &Service| pid.map_or(service.is_enabled() || !own_log.exists(), |pid| service.runs(pid));
    let service =
        managers::visible().filter(|_| options.place.is_default().unwrap_or(false)).find(is_the_one);
    if let Some(mut journal) = service.and_then(|service| service.journal(options.lines, options.follow)) {
        return Err(become_command(&mut journal).into());
    }
    match status.map(|status| status.log) {
        Some(None) => bail!("the node runs in the foreground, and logs to its standard error"),
        log => print(&log.flatten().unwrap_or(own_log), options),
    }
}

fn print(path: &Path, options: &Options) -> Result<()> {
    let mut log = LogReader::open(path).map_err(|error| {
        anyhow!("cannot read {}: {error}; for a node of root's, use sudo", path.display())
    })?;
    let lines = log.new_lines()?;
    lines[lines.len().saturating_sub(options.lines as usize)..].iter().try_for_each(output::line)?;
    if !options.follow {
        return Ok(());
    }
    loop {
        std::thread::sleep(FOLLOW_INTERVAL);
        log.new_lines()?.iter().try_for_each(output::line)?;
    }
}
