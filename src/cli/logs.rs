//! `tunhop logs`: prints the log of a detached node or of the service.

use std::process::Command;

use anyhow::{Result, bail};
use clap::Args;

use super::exec::become_command;
use super::running::Place;
use super::systemd::Service;
use crate::agent::control::{Client, Question, Status};
use crate::config::paths;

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
    let status: Option<Status> = Client::ask(&options.place.socket()?, Question::Status).ok();
    let [own_log, _] = paths::logs(&options.place.folder.path()?);
    let pid = status.as_ref().and_then(|status| status.pid);
    let is_the_one =
        |service: &Service| pid.map_or(service.is_enabled() || !own_log.exists(), |pid| service.runs(pid));
    let service = Service::visible().filter(|_| options.place.is_default().unwrap_or(false)).find(is_the_one);
    let mut command = match (status.map(|status| status.log), service) {
        (_, Some(service)) => {
            let mut journal = service.journal();
            journal.args(options.follow.then_some("--follow"));
            journal
        }
        (Some(None), None) => bail!("the node runs in the foreground, and logs to its standard error"),
        (log, None) => {
            let log = log.flatten().unwrap_or(own_log);
            if let Err(error) = std::fs::File::open(&log) {
                bail!("cannot read {}: {error}; for a node of root's, use sudo", log.display());
            }
            let mut tail = Command::new("tail");
            tail.args(options.follow.then_some("-F")).arg(log);
            tail
        }
    };
    Err(become_command(command.args(["-n", &options.lines.to_string()])).into())
}
