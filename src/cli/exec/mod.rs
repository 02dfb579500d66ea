//! `tunhop exec`: runs a command in a network namespace whose only way out is the running node.
//!
//! This process makes the namespace with a TUN in it, hands the TUN to the node, and replaces itself with the
//! command. The exit status and the signals are then the command's own. A `watcher` stays beside it.

mod network;
mod watcher;

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use self::network::Network;
use super::options::Socket;
use super::replacement::become_command;
use crate::agent::control::{Client, Question, Request, Status};
use crate::os::namespace;

/// The variables that name proxies on the host's network, which the command cannot reach.
const PROXY_VARIABLES: [&str; 6] =
    ["http_proxy", "https_proxy", "all_proxy", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"];

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    socket: Socket,
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(options: &Options) -> Result<()> {
    let status: Status = Client::ask(&options.socket.path(), Question::Status)?;
    let (mut node, ()) = Client::open(&options.socket.path(), &Request::Exec)?;

    namespace::isolate()
        .with_context(|| format!("cannot make a network for the command: {}", namespace::NOT_ALLOWED))?;
    let network = Network::create(status.addresses)?;
    let lifeline = network.hand_over(&mut node)?;
    watcher::spawn(network, lifeline, &options.socket.path())
        .context("cannot start the command's watcher")?;

    let (program, arguments) = options.command.split_first().expect("clap requires a command");
    let mut command = Command::new(program);
    command.args(arguments);
    for name in PROXY_VARIABLES {
        command.env_remove(name);
    }
    Err(become_command(&mut command).into())
}
