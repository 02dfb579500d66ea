//! The command line: one file for each command.

mod capture;
mod check;
mod demo;
mod doctor;
mod exec;
mod invite;
mod join;
mod key;
mod lab;
mod manuals;
mod members;
mod neighbors;
mod options;
mod output;
mod ping;
mod revoke;
mod routes;
mod secret;
mod sim;
mod status;
mod topology;
mod trace;
mod up;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use self::options::{Query, StateOptions};
use crate::agent::privileged_helper;
use crate::config::{ConfigError, harmless};
use crate::trust::redact;

/// A mesh VPN that routes with OLSR and forwards in userspace
#[derive(Parser)]
#[command(name = "tunhop", version)]
enum Command {
    /// Build a small mesh in namespaces, show it working and healing, and clean up
    Demo,
    /// Print a new mesh secret
    Secret(secret::Options),
    /// Run a node in the foreground
    Up(up::Options),
    /// Validate the settings and print those in force
    Check(check::Options),
    /// Show the running node's addresses, peers, traffic and drops
    Status(status::Options),
    /// List the running node's links
    #[command(alias = "neighbours")]
    Neighbors(Query),
    /// List the running node's routes
    Routes(Query),
    /// Show the mesh as the running node knows it
    Topology(topology::Options),
    /// List the mesh's members, and how each is reached
    Members(Query),
    /// Ask a member for an answer, with no TUN and no root
    Ping(ping::Options),
    /// Show each hop to a member, with its delay and loss and why it was chosen
    Trace(trace::Options),
    /// Look for what is wrong with the node or its host, and say how to mend it
    Doctor(Query),
    /// On a running node that holds the secret: print an invitation for a new member
    Invite(invite::Options),
    /// Store an invitation, so that `tunhop up` runs as that member
    Join(join::Options),
    /// Print this node's public key, for `tunhop invite --key`
    Key(StateOptions),
    /// On a running node that holds the secret: ban an invited member everywhere
    Revoke(revoke::Options),
    /// Write the running node's OLSR packets, decrypted, to a pcap file
    Capture(capture::Options),
    /// Run a command whose only network is the mesh and its gateways
    Exec(exec::Options),
    /// Run test meshes of real agents
    Lab(lab::Options),
    /// Simulate meshes, and repeat the published experiments
    #[command(subcommand)]
    Sim(sim::Verb),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    Man { folder: std::path::PathBuf },
    #[command(name = privileged_helper::COMMAND, hide = true)]
    PrivilegedHelper { duties: String },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::try_parse() {
        Ok(command) => run(command),
        Err(usage) if redact(&usage.to_string()) != usage.to_string() => Err(ConfigError::new(
            "other users can see a command line; put the secret in TUNHOP_SECRET or a --secret-file, and give an invitation only to `tunhop join`",
        )
        .into()),
        Err(usage) => usage.exit(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output, such as `head`, has had enough.
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            if !error.is::<up::Logged>() {
                writeln!(io::stderr(), "error: {}", harmless(&format!("{error:#}"))).ok();
            }
            let usual = if error.is::<ConfigError>() { 2 } else { 1 };
            ExitCode::from(error.downcast_ref().map_or(usual, exec::NotRun::status))
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo => demo::run(),
        Command::Secret(options) => secret::run(&options),
        Command::Up(options) => up::run(&options),
        Command::Check(options) => check::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Neighbors(query) => neighbors::run(&query),
        Command::Routes(query) => routes::run(&query),
        Command::Topology(options) => topology::run(&options),
        Command::Members(query) => members::run(&query),
        Command::Ping(options) => ping::run(&options),
        Command::Trace(options) => trace::run(&options),
        Command::Completions { shell } => manuals::completions(shell),
        Command::Man { folder } => manuals::man_pages(&folder),
        Command::Doctor(query) => doctor::run(&query),
        Command::Invite(options) => invite::run(options),
        Command::Join(options) => join::run(&options),
        Command::Key(options) => key::run(&options),
        Command::Revoke(options) => revoke::run(&options),
        Command::PrivilegedHelper { duties } => privileged_helper::serve(&duties),
        Command::Capture(options) => capture::run(&options),
        Command::Exec(options) => exec::run(&options),
        Command::Lab(options) => lab::run(options),
        Command::Sim(verb) => sim::run(&verb),
    }
}
