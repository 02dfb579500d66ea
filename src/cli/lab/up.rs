use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;

use super::status::ask;
use crate::cli::options::parse_assignment;
use crate::cli::output;
use crate::config::topology::Topology;
use crate::config::{Flag, Settings, Sources};
use crate::lab::docker::Docker;
use crate::lab::{Lab, Plan};
use crate::os::process;
use crate::trust::Name;

const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct Shape {
    /// chain:N, ring:N, grid:WxH, random:N, or a NetJSON NetworkGraph file
    topology: String,
    /// Set a configuration key on every node; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
    /// The Docker image
    #[arg(long, env = "TUNHOP_IMAGE", default_value = "tunhop")]
    pub image: String,
}

impl Shape {
    pub fn plan(&self) -> Result<Plan> {
        Settings::load(&Sources { flags: self.set.clone(), ..Sources::default() })?;
        let mut settings: Vec<(String, String)> = Vec::new();
        for Flag { key, value, .. } in &self.set {
            match settings.iter_mut().find(|(known, _)| known == key) {
                Some((_, values)) => *values += &format!(",{value}"),
                None => settings.push((key.clone(), value.clone())),
            }
        }
        Ok(Plan::new(Topology::parse(&self.topology)?, settings)?)
    }
}

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    shape: Shape,
    /// Use containers instead of namespaces
    #[arg(long)]
    docker: bool,
    /// Build the hosts and links, and start no agent
    #[arg(long)]
    no_start: bool,
}

pub fn run(name: &Name, options: &Options) -> Result<()> {
    let (start, mut plan) = (Instant::now(), options.shape.plan()?);
    if options.docker {
        Docker::adopt(&mut plan, name, &options.shape.image)?;
    }
    process::defer_interruptions()?;
    let size = format!("{} nodes and {} links", plan.nodes().len(), plan.links().len());
    output::note(format_args!("Building {size}"));
    let (lab, guard) = Lab::create(name, plan)?;
    if !options.no_start {
        start_all(&lab, progress())?;
    }
    process::check_interrupted()?;
    guard.keep()?;
    output::note(format_args!("The lab `{name}` is up after {:.1} s", start.elapsed().as_secs_f64()));
    Ok(())
}

/// One line that is rewritten at a terminal, and elsewhere a line each second.
fn progress() -> impl FnMut(&str) {
    let (is_terminal, mut last) = (std::io::stderr().is_terminal(), Instant::now());
    move |text| {
        if is_terminal {
            output::note(format_args!("\x1b[A\x1b[K{text}"));
        } else if last.elapsed().as_secs() >= 1 {
            last = Instant::now();
            output::note(text);
        }
    }
}

/// Starts every agent, and waits until each has a route to all that its links lead to.
pub fn start_all(lab: &Lab, mut report: impl FnMut(&str)) -> Result<()> {
    let total = lab.plan.nodes().len();
    for node in lab.plan.nodes() {
        process::check_interrupted()?;
        report(&format!("Starting node {} of {total}", node + 1));
        lab.backend().start(lab, node)?;
    }
    for (node, expected) in lab.plan.topology.reachable_counts().into_iter().enumerate() {
        wait(lab, lab.plan.nodes(), || {
            report(&format!("{node} of {total} nodes have all their routes"));
            ask(lab, node).is_some_and(|status| status.reachable == expected)
        })?;
    }
    Ok(())
}

pub fn stop_one(lab: &Lab, node: usize) -> Result<()> {
    lab.backend().stop(lab, node)?;
    refuse_foreign_agent(lab, node)
}

fn refuse_foreign_agent(lab: &Lab, node: usize) -> Result<()> {
    if !lab.backend().running(lab)?[node] && ask(lab, node).is_some() {
        bail!("{} runs an agent that the lab did not start; stop that one yourself", lab.plan.name(node));
    }
    Ok(())
}

pub fn start_one(lab: &Lab, node: usize) -> Result<()> {
    refuse_foreign_agent(lab, node)?;
    lab.backend().start(lab, node)?;
    wait(lab, node..node + 1, || ask(lab, node).is_some())
}

/// Fails with its log if one of `watched` stops.
fn wait(lab: &Lab, watched: std::ops::Range<usize>, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !is_done() {
        process::check_interrupted()?;
        let running = lab.backend().running(lab)?;
        if let Some(dead) = watched.clone().find(|&node| !running[node]) {
            let log = lab.backend().logs(lab, dead, false).stderr(std::process::Stdio::piped()).output()?;
            bail!(
                "{} has stopped:\n{}",
                lab.plan.name(dead),
                String::from_utf8_lossy(&[log.stdout, log.stderr].concat()).trim()
            );
        }
        if start.elapsed() > PATIENCE {
            bail!("the mesh is not whole after {} s", PATIENCE.as_secs());
        }
        std::thread::sleep(Duration::from_millis(20 + watched.len() as u64));
    }
    Ok(())
}
