//! A discrete-event simulator of the routers that ship. A run replays exactly from its seed.
//!
//! A [`World`] runs a [`Scenario`] and ends with a [`Report`]. Its `network` has one `station` for each node,
//! joined by a `medium`: either fixed `links` or a shared `radio` channel. `traffic` decides when data is
//! sent, `tally` counts what happens, and `audit` and `convergence` check the routes against the true
//! `graph`.
//!
//! Nodes are numbered from 0, and `addressing` maps those numbers to the addresses that routers use.

mod addressing;
mod audit;
mod convergence;
mod graph;
mod links;
mod medium;
mod movement;
mod network;
mod radio;
mod report;
mod scenario;
mod station;
pub mod studies;
mod tally;
#[cfg(test)]
mod tests;
mod traffic;
mod wake_queue;
mod world;

pub use report::{Report, Second};
pub use scenario::{Flows, Link, MediumKind, Movement, Radio, Scenario};
pub use world::World;
