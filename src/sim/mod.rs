//! Many nodes on a virtual clock and network. A run replays exactly from its seed.

mod graph;
mod network;

pub use graph::distances;
pub use network::{Conditions, Datagram, Machine, Network};
