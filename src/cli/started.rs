//! Tells the user of a node that has just been started in the background or as the service.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::output::{self, list};
use super::phrases::note_warnings;
use super::waiting::wait_for;
use crate::agent::control::{Client, Question, Status};

/// A peer that is there has usually answered by then, by UDP or by TCP.
const PATIENCE: Duration = Duration::from_secs(2);

/// Prints who the node at `socket` is, with `rest` after that, and whether it has found its mesh.
pub fn report(socket: &Path, rest: &str) -> Result<()> {
    let is_waiting = |status: &Status| status.reachable == 0 && status.peers.iter().any(|peer| !peer.reached);
    let has_news = |status: Status| !is_waiting(&status) || !status.warnings.is_empty();
    wait_for(PATIENCE, || Client::ask(socket, Question::Status).map_or(true, has_news));
    let status: Status = Client::ask(socket, Question::Status)?;
    output::line(format_args!("{} is up as {}.\n{rest}", status.name, list(&status.addresses)))?;
    note_warnings(&status);
    if is_waiting(&status) && status.warnings.is_empty() {
        output::note(
            "warning: no peer has answered yet. The node keeps trying, and `tunhop doctor` says why.",
        );
    }
    Ok(())
}
