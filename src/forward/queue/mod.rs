//! What a link cannot take at once waits in a short queue of its own.
//!
//! - The [`FairQueue`] gives each flow its turn, and `codel` keeps each flow's backlog short (RFC 8290).
//! - The [`LinkRate`] says how little the kernel may hold, so that the backlog forms here and not there.
//! - [`SlowStart`] keeps bursts short while the rate of a link is not known yet.
//!
//! The datagrams are sealed already, so a source and a relay queue them alike.

mod codel;
mod fair_queue;
mod link_rate;
mod slow_start;
#[cfg(test)]
mod tests;

pub use fair_queue::FairQueue;
pub use link_rate::{LinkRate, Measurement, Refill};
pub use slow_start::SlowStart;
