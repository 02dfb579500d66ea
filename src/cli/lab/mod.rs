mod map;
mod status;
mod up;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

pub use self::up::start_all;
use super::output;
use crate::config::{Setting, to_yaml};
use crate::lab::link::{Condition, End};
use crate::lab::{Lab, compose, docker, holder};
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
    /// Show the nodes, and the links that are not sound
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
        shape: up::Shape,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    #[command(hide = true)]
    Hold { folder: PathBuf },
    #[command(hide = true)]
    Apply { order: String },
    #[command(hide = true)]
    Impair { order: String },
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
    percent.ok_or("write a percentage from 0% to 100%")
}

fn parse_delay(text: &str) -> Result<Duration, &'static str> {
    let has_unit = text == "0" || text.ends_with('s');
    <Duration as Setting>::parse(text)
        .ok()
        .filter(|&delay| has_unit && delay <= MAX_DELAY)
        .ok_or("write a time such as 25ms, up to 10s")
}

pub fn run(Options { name, verb }: Options) -> Result<()> {
    let at = |node: &str| Lab::open(&name).and_then(|lab| Ok((lab.node(node)?, lab)));
    let change = |Link { a, b }, change: &dyn Fn(&mut Condition)| {
        at(&a).and_then(|(a, lab)| lab.change_link(a, lab.node(&b)?, change))
    };
    match verb {
        Verb::Up(options) => up::run(&name, &options),
        Verb::Exec { node, command } => {
            let (node, lab) = at(&node)?;
            Err(super::exec::become_command(&mut lab.backend().command(&lab, node, &command, true)?).into())
        }
        Verb::Status { json } => status::run(&Lab::open(&name)?, json),
        Verb::Map(options) => map::run(&Lab::open(&name)?, &options),
        Verb::Logs { node, follow } => {
            at(&node).and_then(|(node, lab)| Err(lab.backend().logs(&lab, node, follow).exec().into()))
        }
        Verb::Cut(link) => change(link, &|condition| condition.is_cut = true),
        Verb::Loss { link, percent } => change(link, &|condition| condition.loss = percent / 100.0),
        Verb::Delay { link, time } => change(link, &|condition| condition.delay = time),
        Verb::Heal(link) => change(link, &|condition| *condition = Condition::default()),
        Verb::Stop { node } => at(&node).and_then(|(node, lab)| up::stop_one(&lab, node)),
        Verb::Start { node } => at(&node).and_then(|(node, lab)| up::start_one(&lab, node)),
        Verb::Down => {
            if !Lab::remove(&name)? {
                output::note(format_args!("there is no lab `{name}`"));
            }
            Ok(())
        }
        Verb::List { json: true } => output::json(&Lab::names().iter().map(Name::as_str).collect::<Vec<_>>()),
        Verb::List { json: false } => Lab::names().iter().try_for_each(output::line),
        Verb::Compose { shape, json } => {
            let mut plan = shape.plan()?;
            // So that files made under different names are unlikely to share subnets.
            let hash = crate::trust::derive(b"compose", name.as_str().as_bytes());
            plan.first_subnet = u16::from_be_bytes([hash[0], hash[1]]).into();
            let file = compose::file(&plan, &shape.image);
            if json { output::json(&file) } else { output::line(to_yaml(&file).trim_end()) }
        }
        Verb::Hold { folder } => holder::hold(&folder),
        Verb::Apply { order } => read_order(&order)
            .and_then(|(end, condition)| end.apply(condition, docker::NOTES_FOLDER.as_ref())),
        Verb::Impair { order } => {
            read_order(&order).and_then(|(end, condition)| end.impair(condition, || output::line("")))
        }
    }
}

fn read_order(text: &str) -> Result<(End, Condition)> {
    serde_json::from_str(text)
        .context("the image has another version of tunhop; build it again with docker/build")
}
