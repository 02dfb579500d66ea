//! Turns OLSR's routes, the members' certificates and the overlay's keys into the forwarding table.
//!
//! 1. [`Stale`] records what has changed, and [`Pace`] says when the next recalculation may run.
//! 2. [`RoutingTable`] takes OLSR's new routes.
//! 3. [`BookBuilder`] decides whose each address, name and prefix is, among the members in the [`Roster`].
//! 4. [`Publisher`] joins the routes, the book and the keys into a table for the packet threads.
//!
//! A change of keys needs only the last step, which is not paced.

mod book;
mod detours;
mod ownership;
mod pacing;
mod publisher;
mod roster;
mod route_log;
mod routes;
mod usage;

pub use book::BookBuilder;
pub use pacing::{Pace, Stale};
pub use publisher::Publisher;
pub use roster::Roster;
pub use routes::RoutingTable;
