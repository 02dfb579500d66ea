//! A stateful firewall for inbound packets.
//! One passes if it answers a flow that began here, or if a rule allows it.
//!
//! The [`Tracker`] records outbound flows in the [`Conntrack`] table, which all threads share, and the
//! [`Filter`] judges inbound packets.
//!
//! The rules are consulted throughout a flow that a member began, not only for its first packet. So new rules
//! end exactly the connections that they no longer allow. Flows that begin here are tracked even while
//! there are no rules, so that they outlive the arrival of some.

mod classify;
mod conntrack;
mod filter;
mod last_flow;
mod matching;
mod rules;
#[cfg(test)]
mod tests;
mod tracker;

pub use conntrack::Conntrack;
pub use filter::Filter;
pub use rules::{Destination, Rule, Sender, Service};
pub use tracker::Tracker;
