//! Follows the mesh to a new secret.
//!
//! The items of a rotation spread from neighbour to neighbour by `gossip`, under the sessions that exist. A
//! node moves once it has all of them, and so can bring every other member along. It stays the same run with
//! the same sessions, which is why no packet is lost. A member that was away has no session. It gets its own
//! ticket by `catch_up`, and moves with that alone.

mod catch_up;
mod follower;
mod gossip;
mod rotations;

pub use follower::{Follower, Parts};
pub use rotations::Rotations;
