//! Multicast and broadcast between real hosts.

mod discovery;
pub mod sockets;
mod streams;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    discovery::tests().into_iter().chain(streams::tests()).collect()
}

/// Waits until each of `nodes` knows that this many other members take part.
#[track_caller]
pub fn wait_for_members(lab: &Lab, nodes: &[usize], count: usize) {
    for &node in nodes {
        wait_until(&format!("n{node} knows who takes part"), || {
            lab.ask(node, "status")["multicast"]["members"] == count
        });
    }
}

/// Returns the messages of the doctor's findings about multicast.
pub fn findings(lab: &Lab, node: usize) -> String {
    let output = lab.command(node, "tunhop doctor --json").output().unwrap();
    let all: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
    let about_multicast = all.iter().filter(|finding| finding["check"] == "multicast");
    Vec::from_iter(about_multicast.map(|finding| finding["message"].as_str().unwrap())).join("\n")
}
