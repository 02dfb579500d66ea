//! Finds out whether a service's node has become ready, where the manager does not tell.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::manager::Manager;
use crate::agent::control::{Client, Question, Status};
use crate::cli::waiting::wait_for;
use crate::config::paths;

const PATIENCE: Duration = Duration::from_secs(20);
/// A manager may take this long to start a process. A service that has none after that has failed.
const LAUNCH_TIME: Duration = Duration::from_secs(2);

/// Returns once the node of `service`, which has just been started, answers. Otherwise it stops the service.
pub fn wait(service: &impl Manager, has_process: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    let mut is_ready = false;
    wait_for(PATIENCE, || {
        let status = Client::ask::<Status>(&paths::socket(), Question::Status);
        is_ready = status.is_ok_and(|status| status.pid.is_some_and(|pid| service.runs(pid)));
        is_ready || (start.elapsed() > LAUNCH_TIME && !has_process())
    });
    if is_ready {
        return Ok(());
    }
    let cause = service.last_error();
    service.stop().ok();
    bail!(cause.unwrap_or_else(|| "its node does not answer; `tunhop logs` may say why".into()))
}
