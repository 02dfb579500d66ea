//! A discrete-event simulator of the routers that ship. A run replays exactly from its seed.
//!
//! A [`World`] runs a [`Scenario`] and ends with a [`Report`]. In its `network` each node runs a routing
//! `protocol`, and each `frame` crosses a `medium`: either fixed `links` or a shared `radio` channel.
//! `traffic` decides when data is sent, and `transfers` runs TCP. `tally` counts what happens, and `audit`
//! and `convergence` check the routes against the true `graph`.
//!
//! Nodes are numbered from 0, and `addressing` maps those numbers to the addresses that routers use.

mod addressing;
mod audit;
mod convergence;
mod frame;
mod graph;
mod links;
mod medium;
mod movement;
mod network;
mod protocol;
mod radio;
mod report;
mod scenario;
mod seeds;
pub mod studies;
mod tally;
#[cfg(test)]
mod tests;
mod trace;
mod traffic;
mod transfers;
mod wake_queue;
mod world;

pub use report::{Report, Second};
pub use scenario::{Flows, Link, MediumKind, Movement, Protocol, Radio, Scenario, Transport};
pub use trace::Trace;
pub use world::World;
