//! `tunhop health`: fails unless the node is well, for the health check of a container.

use anyhow::Result;
use clap::Args;

use super::options::Socket;
use super::output;
use crate::agent::control::{Client, Question, Status};

#[derive(Args)]
pub struct Options {
    /// Require this many neighbours too
    #[arg(
        long,
        alias = "neighbours",
        env = "TUNHOP_HEALTH_NEIGHBORS",
        default_value_t = 0,
        value_name = "COUNT"
    )]
    neighbors: usize,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(options: &Options) -> Result<()> {
    let status: Status = Client::ask(&options.socket.path(), Question::Status)?;
    status.check_health(options.neighbors).map_err(anyhow::Error::msg)?;
    output::line("ok")
}
