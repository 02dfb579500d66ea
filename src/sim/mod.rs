//! A discrete-event simulator of the routers that ship. A run replays exactly from its seed.
//!
//! The `world` runs one router for each node, and joins them by a `medium`: fixed `links`, or a shared
//! `radio` channel with `movement`. `traffic` sends data hop by hop, and `audit` judges the routes.

mod audit;
mod graph;
mod links;
mod medium;
mod movement;
mod radio;
mod report;
mod scenario;
mod station;
pub mod studies;
#[cfg(test)]
mod tests;
mod traffic;
mod world;

pub use report::Report;
pub use scenario::{Flows, Link, Movement, Radio, Scenario, Setting};
pub use world::World;
