//! How many nodes a topology may have.

/// The most nodes in any topology, which is what the simulator takes.
const MAX_NODES: usize = 10_000;
/// The most nodes in a lab, where each one is a process.
pub const MAX_LAB_NODES: usize = 1000;

pub fn allows(nodes: usize) -> bool {
    (1..=MAX_NODES).contains(&nodes)
}

/// States the limits, for an error message.
pub fn describe() -> String {
    format!("1 to {MAX_NODES} nodes (at most {MAX_LAB_NODES} in a lab)")
}
