//! `tunhop lab`, which builds and drives test meshes. A verb of more than a few lines has a file.

mod agents;
mod map;
mod query;
mod shape;
mod status;
mod up;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};

pub use self::agents::start_all;
use self::shape::Shape;
use super::output;
use crate::config::{Setting, to_yaml};
use crate::lab::backend::{Interaction, LogMode, docker};
use crate::lab::impairment::Impairment;
use crate::lab::link::Condition;
use crate::lab::{Lab, compose, run_holder};
use crate::trust::Name;

const MAX_DELAY: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// Which lab, when several run side by side
    #[arg(long, global = true, env = "TUNHOP_LAB", default_value = "default")]
    name: Name,
    #[command(subcommand)]
    verb: Verb,
}

// This is a link, named by its two nodes. A doc comment here would become the help text of its verbs.
#[derive(Args)]
struct Link {
    a: String,
    b: String,
}

#[derive(Subcommand)]
enum Verb {
    /// Build a mesh, and return when every node has a route to every other
    Up(up::Options),
    /// Run a command on a node
    Exec {
        node: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Show the nodes, and the links that are cut, lossy or delayed
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Serve the live map, as one node sees it
    Map(map::Options),
    /// Print a node's log
    Logs {
        node: String,
        /// Keep printing as it grows
        #[arg(short, long)]
        follow: bool,
    },
    /// Make a link lose every packet, silently
    Cut(Link),
    /// Make a link lose some packets in each direction
    Loss {
        #[command(flatten)]
        link: Link,
        /// Such as 10%
        #[arg(value_parser = parse_percent)]
        percent: f64,
    },
    /// Delay a link's packets in each direction
    Delay {
        #[command(flatten)]
        link: Link,
        /// Such as 25ms
        #[arg(value_parser = parse_delay)]
        time: Duration,
    },
    /// End a link's cut, loss and delay
    Heal(Link),
    /// Stop a node
    Stop { node: String },
    /// Start a node again
    Start { node: String },
    /// Remove the lab, and end all that runs in it
    Down,
    /// List this user's labs
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print a Compose file for a topology
    Compose {
        #[command(flatten)]
        shape: Shape,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    // The lab starts this itself, as its holder process.
    #[command(hide = true)]
    Hold { folder: PathBuf },
    // The lab runs this in a container, to give one end of a link its condition.
    #[command(hide = true)]
    Apply { order: String },
    // The lab starts this itself, as the process that drops and delays a link's frames.
    #[command(hide = true)]
    Impair { order: String },
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    match text.trim_end_matches('%').parse() {
        Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(percent),
        _ => Err("write a percentage from 0% to 100%"),
    }
}

fn parse_delay(text: &str) -> Result<Duration, &'static str> {
    // A bare number would be read as seconds, which is seldom what the user means.
    let has_unit = text == "0" || text.ends_with('s');
    match <Duration as Setting>::parse(text) {
        Ok(delay) if has_unit && delay <= MAX_DELAY => Ok(delay),
        _ => Err("write a time such as 25ms, up to 10s"),
    }
}

pub fn run(Options { name, verb }: Options) -> Result<()> {
    match verb {
        Verb::Up(options) => up::run(&name, &options),
        Verb::Exec { node, command } => on_node(&name, &node, |lab, node| exec(lab, node, &command)),
        Verb::Status { json: true } => status::print_json(&Lab::open(&name)?),
        Verb::Status { json: false } => status::print_text(&Lab::open(&name)?),
        Verb::Map(options) => map::run(&Lab::open(&name)?, &options),
        Verb::Logs { node, follow } => {
            let mode = if follow { LogMode::Follow } else { LogMode::Once };
            on_node(&name, &node, |lab, node| Err(lab.backend().log_command(node, mode).exec().into()))
        }
        Verb::Cut(link) => change_link(&name, &link, |condition| condition.is_cut = true),
        Verb::Loss { link, percent } => {
            change_link(&name, &link, |condition| condition.loss = percent / 100.0)
        }
        Verb::Delay { link, time } => change_link(&name, &link, |condition| condition.delay = time),
        Verb::Heal(link) => change_link(&name, &link, |condition| *condition = Condition::default()),
        Verb::Stop { node } => on_node(&name, &node, agents::stop_one),
        Verb::Start { node } => on_node(&name, &node, agents::start_one),
        Verb::Down => down(&name),
        Verb::List { json: true } => output::json(&Lab::names().iter().map(Name::as_str).collect::<Vec<_>>()),
        Verb::List { json: false } => Lab::names().iter().try_for_each(output::line),
        Verb::Compose { shape, json } => {
            let file = compose_file(&name, &shape)?;
            if json { output::json(&file) } else { output::line(to_yaml(&file).trim_end()) }
        }
        Verb::Hold { folder } => run_holder(&folder),
        Verb::Apply { order } => Impairment::from_argument(&order)?.apply(docker::PID_FOLDER.as_ref()),
        Verb::Impair { order } => Impairment::from_argument(&order)?.run(|| output::line("")),
    }
}

/// Opens the lab, finds the node that the user named, and runs `action` on it.
fn on_node(lab_name: &Name, node: &str, action: impl FnOnce(&Lab, usize) -> Result<()>) -> Result<()> {
    let lab = Lab::open(lab_name)?;
    action(&lab, lab.node(node)?)
}

/// Replaces this process with a command on the node, and so returns only with an error.
fn exec(lab: &Lab, node: usize, words: &[OsString]) -> Result<()> {
    let mut command = lab.backend().command(node, words, Interaction::Interactive)?;
    Err(super::replacement::become_command(&mut command).into())
}

fn change_link(lab_name: &Name, link: &Link, change: impl FnOnce(&mut Condition)) -> Result<()> {
    let lab = Lab::open(lab_name)?;
    lab.change_link(lab.node(&link.a)?, lab.node(&link.b)?, change)
}

fn down(lab_name: &Name) -> Result<()> {
    if !Lab::remove(lab_name)? {
        output::note(format_args!("there is no lab `{lab_name}`"));
    }
    Ok(())
}

fn compose_file(lab_name: &Name, shape: &Shape) -> Result<serde_json::Value> {
    let mut plan = shape.plan()?;
    // The name picks the subnets, so that files made under different names are unlikely to share any.
    let hash = crate::trust::derive(b"compose", lab_name.as_str().as_bytes());
    plan.first_subnet = u16::from_be_bytes([hash[0], hash[1]]).into();
    Ok(compose::file(&plan, &shape.image))
}
