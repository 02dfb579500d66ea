//! The command line. Each command has a file or a folder, with a `run` function and any clap options of its
//! own.
//!
//! The doc comments on clap's types and fields are the `--help` text. A file that [`run`] does not call is a
//! helper of several commands. Where a build lacks a command, a file in absent/ says so.

#[cfg(not(whole))]
#[path = "absent/arguments.rs"]
mod arguments;
mod capture;
mod check;
#[cfg_attr(not(lab), path = "absent/demo.rs")]
mod demo;
mod detached;
mod doctor;
mod down;
mod enrolment;
#[cfg_attr(portable, path = "absent/exec.rs")]
mod exec;
mod exit;
mod health;
mod init;
mod invite;
mod ip;
mod join;
mod key;
#[cfg_attr(not(lab), path = "absent/lab.rs")]
mod lab;
mod leave;
mod log_reader;
mod logs;
mod managers;
#[cfg_attr(not(feature = "manuals"), path = "absent/manuals.rs")]
mod manuals;
mod members;
mod neighbors;
mod offline;
mod options;
mod output;
mod pasted;
mod pcap;
mod phrases;
mod ping;
mod probes;
mod renewal;
mod replacement;
mod revoke;
mod rotate;
mod routes;
mod running;
mod secret;
mod service;
mod set;
#[cfg_attr(not(feature = "sim"), path = "absent/sim.rs")]
mod sim;
mod started;
mod status;
mod stopped;
mod suggestions;
mod topology;
mod trace;
mod up;
mod waiting;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::options::{Query, StateOptions};
use crate::agent::privileged_helper;
use crate::config::{ConfigError, harmless};
use crate::trust::redact;

const SECRET_ON_COMMAND_LINE: &str = "other users can see a command line; put the secret in TUNHOP_SECRET \
                                      or a --secret-file, and give an invitation only to `tunhop join`";

/// A mesh VPN that routes with OLSR and forwards in userspace
#[derive(Parser)]
#[command(name = "tunhop", version)]
enum Command {
    /// Make a new mesh, with this host as its first member
    Init(init::Options),
    /// With the mesh's secret: print an invitation for a new member, or renew one
    Invite(invite::Options),
    /// Enter a mesh with an invitation or its secret
    Join(join::Options),
    /// Run the node now and at every boot, or no longer
    #[command(subcommand)]
    Service(service::Verb),
    /// Run a node in the foreground, or with --detach in the background
    Up(up::Options),
    /// Stop the node, however it was started
    Down(running::Place),
    /// List who is online, how each is reached, and what each offers
    Members(members::Options),
    /// Show the running node's addresses, peers, traffic and drops
    Status(status::Options),
    /// Print a member's address, or this node's
    Ip(ip::Options),
    /// List the exits to the Internet, or pick one and remember it
    Exit(exit::Options),
    /// Change settings, also of a running node, and remember them
    Set(set::Options),
    /// Validate the settings, and print those in force and where each comes from
    Check(check::Options),
    /// Look for what is wrong with the node or its host, and say how to mend it
    Doctor(Query),
    /// Measure the round trip to a member; needs no TUN and no root
    Ping(ping::Options),
    /// Show each hop to a member, with its delay and loss and why it was chosen
    Trace(trace::Options),
    /// Print the log of a detached node or of the service
    #[command(alias = "log")]
    Logs(logs::Options),
    /// Fail unless the node is well, as the health check of a container
    Health(health::Options),
    /// With the mesh's secret: ban an invited member everywhere
    Revoke(revoke::Options),
    /// With the mesh's secret: move the running mesh to a new one
    Rotate(rotate::Options),
    /// Stop the node, remove its service, and forget the mesh
    Leave(leave::Options),
    /// List the running node's links
    #[command(alias = "neighbours")]
    Neighbors(Query),
    /// List the running node's routes
    Routes(Query),
    /// Show the mesh as the running node knows it
    Topology(topology::Options),
    /// Print a new mesh secret
    Secret(secret::Options),
    /// Print this node's public key, for `tunhop invite --key`
    Key(StateOptions),
    /// On Linux: build a small mesh in namespaces, show it working and healing, and clean up
    Demo,
    /// Write the running node's OLSR packets, decrypted, to a pcap file
    Capture(capture::Options),
    /// On Linux: run a command whose only network is the mesh and its gateways
    Exec(exec::Options),
    /// On Linux: run test meshes of real agents
    Lab(lab::Options),
    /// Simulate meshes, and repeat the published experiments
    Sim(sim::Options),
    /// Print a completion script for a shell
    Completions { shell: manuals::Shell },
    /// Write the man pages to a folder
    Man { folder: PathBuf },
    // A node starts this process itself. clap does not know of it, or it would suggest it to users.
    #[command(skip)]
    PrivilegedHelper { duties: String },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match parse_arguments().and_then(run).map_err(stopped::explain) {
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
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    if let [command, duties] = &words[..]
        && command == privileged_helper::COMMAND
    {
        return Ok(Command::PrivilegedHelper { duties: duties.clone() });
    }

    Command::try_parse().map_err(|usage| {
        // clap quotes the argument that it refuses, which must not happen to a secret.
        let message = usage.to_string();
        if redact(&message) != message {
            return ConfigError::new(SECRET_ON_COMMAND_LINE).into();
        }
        match suggestions::for_arguments(&words).filter(|_| usage.use_stderr()) {
            Some(suggestion) => ConfigError::new(suggestion).into(),
            None => usage.exit(),
        }
    })
}

fn exit_code_for(error: &anyhow::Error) -> ExitCode {
    if let Some(failure) = error.downcast_ref::<replacement::ExecFailed>() {
        failure.exit_status().into()
    } else if error.is::<ConfigError>() {
        ConfigError::EXIT_STATUS.into()
    } else {
        ExitCode::FAILURE
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Rotate(options) => rotate::run(&options),
        Command::Demo => demo::run(),
        Command::Secret(options) => secret::run(&options),
        Command::Up(options) => up::run(&options),
        Command::Check(options) => check::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Neighbors(query) => neighbors::run(&query),
        Command::Routes(query) => routes::run(&query),
        Command::Topology(options) => topology::run(&options),
        Command::Members(options) => members::run(&options),
        Command::Init(options) => init::run(&options),
        Command::Service(verb) => service::run(&verb),
        Command::Down(place) => down::run(&place),
        Command::Ip(options) => ip::run(&options),
        Command::Exit(options) => exit::run(&options),
        Command::Set(options) => set::run(&options),
        Command::Logs(options) => logs::run(&options),
        Command::Health(options) => health::run(&options),
        Command::Leave(options) => leave::run(&options),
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
        Command::Sim(options) => sim::run(&options),
        Command::Completions { shell } => manuals::completions(&Command::command(), shell),
        Command::Man { folder } => manuals::man_pages(&Command::command(), &folder),
        Command::PrivilegedHelper { duties } => privileged_helper::serve(&duties),
    }
}
