//! Chooses the members to link to beyond the configured peers.
//!
//! Members stand on a ring in the order of the hashes of their ids. Each links to its two successors, the
//! next two that it can reach, which keeps the mesh connected when any one dies. Each also links to one
//! pseudorandom member across the ring, its chord, which keeps paths short. The members of a LAN form a
//! second ring among themselves. A node thus opens at most five links, however many members there are.
//! It keeps those that work as the mesh grows, so that a newcomer moves few.

mod candidate;
mod choice;
mod decision;
mod places;

pub use choice::{ExtraLinks, Remembered};
