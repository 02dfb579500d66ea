//! Starts and stops a lab's agents, and waits until they are ready.

use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::query;
use crate::lab::Lab;
use crate::lab::backend::LogMode;
use crate::os::process;

/// The longest wait for any one node.
const TIMEOUT: Duration = Duration::from_secs(300);
const BASE_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Each poll checks every watched node, so a large lab is polled less often.
const POLL_INTERVAL_PER_NODE: Duration = Duration::from_millis(1);

/// Starts every agent, and waits until each has a route to all nodes that its links lead to.
pub fn start_all(lab: &Lab, mut show_progress: impl FnMut(&str)) -> Result<()> {
    let total = lab.plan.nodes().len();
    for node in lab.plan.nodes() {
        process::check_interrupted()?;
        show_progress(&format!("Starting node {} of {total}", node + 1));
        lab.backend().start(node)?;
    }
    for (node, expected) in lab.plan.topology.reachable_counts().into_iter().enumerate() {
        wait_until(lab, lab.plan.nodes(), || {
            show_progress(&format!("{node} of {total} nodes have all their routes"));
            query::status(lab, node).is_some_and(|status| status.reachable == expected)
        })?;
    }
    Ok(())
}

/// Starts one agent, and waits until it answers.
pub fn start_one(lab: &Lab, node: usize) -> Result<()> {
    refuse_foreign_agent(lab, node)?;
    lab.backend().start(node)?;
    wait_until(lab, node..node + 1, || query::status(lab, node).is_some())
}

pub fn stop_one(lab: &Lab, node: usize) -> Result<()> {
    lab.backend().stop(node)?;
    refuse_foreign_agent(lab, node)
}

/// Fails if the node runs an agent that the user started with `tunhop lab exec`.
fn refuse_foreign_agent(lab: &Lab, node: usize) -> Result<()> {
    if !lab.backend().running()?[node] && query::status(lab, node).is_some() {
        bail!("{} runs an agent that the lab did not start; stop that one yourself", lab.plan.name(node));
    }
    Ok(())
}

/// Polls until `is_done`. If the agent of a `watched` node stops meanwhile, this fails with that agent's log.
fn wait_until(lab: &Lab, watched: Range<usize>, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !is_done() {
        process::check_interrupted()?;
        let running = lab.backend().running()?;
        if let Some(stopped) = watched.clone().find(|&node| !running[node]) {
            bail!("{} has stopped:\n{}", lab.plan.name(stopped), read_log(lab, stopped)?);
        }
        if start.elapsed() > TIMEOUT {
            bail!("the mesh is not whole after {} s", TIMEOUT.as_secs());
        }
        std::thread::sleep(BASE_POLL_INTERVAL + POLL_INTERVAL_PER_NODE * watched.len() as u32);
    }
    Ok(())
}

fn read_log(lab: &Lab, node: usize) -> Result<String> {
    let output = lab.backend().log_command(node, LogMode::Once).stderr(Stdio::piped()).output()?;
    let bytes = [output.stdout, output.stderr].concat();
    Ok(String::from_utf8_lossy(&bytes).trim().to_owned())
}
