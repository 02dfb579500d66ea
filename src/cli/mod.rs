//! The command line. Each command has a file or a folder, with a `run` function and any clap options of its
//! own.
//!
//! The doc comments on clap's types and fields are the `--help` text. `options`, `output`, `probes` and
//! `pcap` are helpers, not commands.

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
mod pcap;
mod ping;
mod probes;
mod revoke;
mod routes;
mod secret;
mod sim;
mod status;
mod topology;
mod trace;
mod up;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::options::{Query, StateOptions};
use crate::agent::privileged_helper;
use crate::config::{ConfigError, harmless};
use crate::trust::redact;

/// The exit status for wrong usage or configuration, which is also the one that clap uses.
const USAGE_STATUS: u8 = 2;

const SECRET_ON_COMMAND_LINE: &str = "other users can see a command line; put the secret in TUNHOP_SECRET \
                                      or a --secret-file, and give an invitation only to `tunhop join`";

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
    /// Measure the round trip to a member; needs no TUN and no root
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
    Man { folder: PathBuf },
    // A node starts this process itself.
    #[command(name = privileged_helper::COMMAND, hide = true)]
    PrivilegedHelper { duties: String },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match parse_arguments().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output, such as `head`, has had enough.
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            if !error.is::<up::AlreadyLogged>() {
                output::note(format_args!("error: {}", harmless(&format!("{error:#}"))));
            }
            exit_code_for(&error)
        }
    }
}

/// Parses the arguments. On wrong usage or `--help`, clap prints its text and ends the process.
fn parse_arguments() -> anyhow::Result<Command> {
    Command::try_parse().map_err(|usage| {
        // clap quotes the argument that it refuses, which must not happen to a secret.
        let message = usage.to_string();
        if redact(&message) != message {
            return ConfigError::new(SECRET_ON_COMMAND_LINE).into();
        }
        usage.exit()
    })
}

fn exit_code_for(error: &anyhow::Error) -> ExitCode {
    if let Some(failure) = error.downcast_ref::<exec::ExecFailed>() {
        failure.exit_status().into()
    } else if error.is::<ConfigError>() {
        USAGE_STATUS.into()
    } else {
        ExitCode::FAILURE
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
        Command::Doctor(query) => doctor::run(&query),
        Command::Invite(options) => invite::run(options),
        Command::Join(options) => join::run(&options),
        Command::Key(options) => key::run(&options),
        Command::Revoke(options) => revoke::run(&options),
        Command::Capture(options) => capture::run(&options),
        Command::Exec(options) => exec::run(&options),
        Command::Lab(options) => lab::run(options),
        Command::Sim(verb) => sim::run(&verb),
        Command::Completions { shell } => manuals::completions(&Command::command(), shell),
        Command::Man { folder } => manuals::man_pages(&Command::command(), &folder),
        Command::PrivilegedHelper { duties } => privileged_helper::serve(&duties),
    }
}
