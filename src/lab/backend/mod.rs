//! The interface to a lab's hosts, which are either network `namespaces` or `docker` containers.

pub mod docker;
mod namespaces;
mod veth;

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
pub use docker::Docker;
pub use namespaces::Namespaces;

use super::link::{Condition, End};

/// Whether a command on a node gets the user's input.
#[derive(Clone, Copy, PartialEq)]
pub enum Interaction {
    /// The command gets the user's standard input, and their terminal if they have one.
    Interactive,
    Batch,
}

/// Whether a command that prints a log ends with the log.
#[derive(Clone, Copy, PartialEq)]
pub enum LogMode {
    /// The command prints what the log holds now, and ends.
    Once,
    /// The command keeps printing as the log grows.
    Follow,
}

/// Makes and drives the hosts and links of one lab.
///
/// A lab is made in three steps: `prepare` in the creator, `create_namespaces` in the holder process, and
/// then `build` in the creator. No agent runs after them.
pub trait Backend {
    /// Writes the files that the nodes need into the lab's folder.
    fn prepare(&self) -> Result<()>;

    /// Makes the namespaces that the holder is to keep alive, and returns a descriptor of each.
    fn create_namespaces(&self) -> Result<Vec<File>>;

    /// Makes what lives outside the folder and the holder. If the creator dies now, the holder removes it.
    fn build(&self) -> Result<()>;

    /// Removes all that the lab made outside its folder, however far it got.
    fn remove(&self) -> Result<()>;

    /// Starts the node's agent, unless it runs.
    fn start(&self, node: usize) -> Result<()>;

    /// Stops the node's agent, if it runs.
    fn stop(&self, node: usize) -> Result<()>;

    /// Returns for each node whether the agent that the lab started is running.
    fn running(&self) -> Result<Vec<bool>>;

    /// Returns a command that runs `words` on the node, where `tunhop` finds that node's agent.
    /// With namespaces, this moves the calling process to the node's network.
    fn command(&self, node: usize, words: &[OsString], interaction: Interaction) -> Result<Command>;

    /// Returns a command that prints the node's log.
    fn log_command(&self, node: usize, mode: LogMode) -> Command;

    /// Gives one end of a link its condition.
    fn set_condition(&self, end: &End, condition: Condition) -> Result<()>;

    /// Returns the node's control socket, if this host can reach it.
    fn control_socket(&self, node: usize) -> Option<PathBuf>;
}
