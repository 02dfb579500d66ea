use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};

use super::options::parse_assignment;
use super::output;
use crate::agent::control::{Client, Question, Status};
use crate::config::topology::Topology;
use crate::config::{Flag, Settings, Sources};
use crate::lab::{Lab, Plan, holder};
use crate::os::process;
use crate::trust::Name;

const READY_PATIENCE: Duration = Duration::from_secs(180);

#[derive(Args)]
pub struct Options {
    /// Which lab, when several run side by side
    #[arg(long, global = true, env = "TUNHOP_LAB", default_value = "default")]
    name: Name,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Build a mesh, and return when every node has a route to every other
    Up {
        /// chain:N, ring:N or grid:WxH
        topology: String,
        /// Set a configuration key on every node; repeatable
        #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
        set: Vec<Flag>,
        /// Build the hosts and links, and start no agent
        #[arg(long)]
        no_start: bool,
    },
    /// Run a command on a node
    Exec {
        node: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Make a link lose every packet
    Cut { a: String, b: String },
    /// Restore a link
    Heal { a: String, b: String },
    /// Stop a node's agent
    Stop { node: String },
    /// Start a node's agent
    Start { node: String },
    /// Remove the lab, and end all that runs in it
    Down,
    #[command(hide = true)]
    Hold { folder: PathBuf },
}

pub fn run(Options { name, verb }: Options) -> Result<()> {
    let open = || Lab::open(&name);
    match verb {
        Verb::Up { topology, set, no_start } => {
            Settings::load(&Sources { flags: set.clone(), ..Sources::default() })?;
            process::defer_interruptions()?;
            let (lab, guard) = Lab::create(&name, Plan::new(Topology::parse(&topology)?)?, &set)?;
            if !no_start {
                start_all(&lab)?;
            }
            process::check_interrupted()?;
            guard.keep()
        }
        Verb::Exec { node, command } => {
            let lab = open()?;
            let error = lab.command(lab.node(&node)?, &command[0])?.args(&command[1..]).exec();
            Err(error).with_context(|| format!("cannot run {}", command[0].display()))
        }
        Verb::Cut { a, b } => open().and_then(|lab| lab.set_cut(lab.node(&a)?, lab.node(&b)?, true)),
        Verb::Heal { a, b } => open().and_then(|lab| lab.set_cut(lab.node(&a)?, lab.node(&b)?, false)),
        Verb::Stop { node } => open().and_then(|lab| Ok(lab.node(&node).map(|node| lab.stop(node))?)),
        Verb::Start { node } => open().and_then(|lab| lab.start(lab.node(&node)?)),
        Verb::Down => {
            if !Lab::remove(&name)? {
                output::note(format_args!("there is no lab `{name}`"));
            }
            Ok(())
        }
        Verb::Hold { folder } => holder::hold(&folder),
    }
}

/// Starts every agent, and waits until each has a route to every other.
pub fn start_all(lab: &Lab) -> Result<()> {
    let start = Instant::now();
    (0..lab.plan.len()).try_for_each(|node| lab.start(node))?;
    for node in 0..lab.plan.len() {
        let is_ready = || {
            Client::ask(&lab.socket(node), Question::Status)
                .is_ok_and(|status: Status| status.reachable + 1 == lab.plan.len())
        };
        while !is_ready() {
            process::check_interrupted()?;
            if let Some(dead) = (0..lab.plan.len()).find(|&node| lab.agent(node).is_none()) {
                bail!(
                    "{} has stopped:\n{}",
                    lab.plan.name(dead),
                    std::fs::read_to_string(lab.log_path(dead))?.trim()
                );
            }
            if start.elapsed() > READY_PATIENCE {
                bail!("{} still lacks routes after {READY_PATIENCE:?}", lab.plan.name(node));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    Ok(())
}
