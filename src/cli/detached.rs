//! Starts a node in the background, and learns from it whether it is ready.
//!
//! The node is this program again, with one more flag. Its standard output is a pipe, into which it writes
//! one line when it is ready, or else its error.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow};

use crate::config::ConfigError;
use crate::os::process::{self, Process};

/// The hidden flag that tells the node that it is the detached one.
pub const FLAG: &str = "in-background";

const READY: &str = "ready\n";

/// Returns this process's own command, for the background.
pub fn own_command() -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).arg(format!("--{FLAG}"));
    Ok(command)
}

pub fn is_detached(node: &Process) -> bool {
    node.arguments().iter().any(|argument| *argument == *format!("--{FLAG}"))
}

/// Returns once the node is ready, or with its error.
pub fn start(command: &mut Command) -> Result<()> {
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut node = process::detach(command).spawn().context("cannot start the node")?;
    let mut output = BufReader::new(node.stdout.take().expect("the output is a pipe"));
    let mut message = String::new();
    output.read_line(&mut message)?;
    if message == READY {
        return Ok(());
    }
    output.read_to_string(&mut message)?;
    let status = node.wait()?;
    Err(match message.trim() {
        "" => anyhow!("the node has ended before it was ready ({status}); see `tunhop logs`"),
        message if status.code() == Some(ConfigError::EXIT_STATUS.into()) => ConfigError::new(message).into(),
        message => anyhow!("{message}"),
    })
}

/// This runs in the node.
pub fn report_ready() {
    io::stdout().write_all(READY.as_bytes()).ok();
}

/// This runs in the node. Once that was ready, nobody reads it.
pub fn report_error(message: &str) {
    writeln!(io::stdout(), "{message}").ok();
}
