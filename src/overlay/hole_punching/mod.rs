//! UDP hole punching, which opens a direct path between two members that talk through relays.
//!
//! Each sends the other an offer of its endpoints, through the relays, and then probes the other's. The first
//! probes have so low a TTL that they die just past the sender's own NAT. They open that NAT, and do not
//! reach the other one before it is open too, where they would take the very port that its member needs.
//!
//! If that fails and just one of the NATs is symmetric, the two go on to try `many_ports`.

mod many_ports;
mod puncher;
mod schedule;

pub use many_ports::SPARE_RANGE;
pub use puncher::HolePuncher;
pub use schedule::{Failure, Schedule};
