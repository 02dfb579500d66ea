//! `tunhop down`: stops the node, however it was started.

use anyhow::Result;

use super::managers;
use super::output;
use super::running::Place;
use crate::agent::kill_switch_remains;

pub fn run(place: &Place) -> Result<()> {
    let node = place.find()?;
    // A service that keeps failing has no process most of the time, and would take the place of a stopped
    // node.
    let service = if place.is_default()? { managers::of_this_user() } else { None };
    let active_service = service.filter(|service| service.is_active());
    active_service.into_iter().try_for_each(|service| service.stop())?;
    if let Some(node) = node.as_ref().filter(|node| node.process.is_none_or(|process| process.is_running())) {
        node.stop()?;
    }
    if kill_switch_remains() {
        output::note("A kill switch keeps this host off the Internet. `tunhop doctor` says how to lift it.");
    }
    output::line(output::advice(
        match (
            node.is_some() || active_service.is_some(),
            service.is_some_and(|service| service.is_enabled()),
        ) {
            (false, _) => "No node is running.",
            (true, false) => "The node has stopped.",
            (true, true) => {
                "The node has stopped. It starts again at the next boot, or with `tunhop service install`."
            }
        },
    ))
}
