//! How a mesh moves to a new secret, which begins its next generation.
//!
//! A `succession` hands the authority over, and a `ticket` carries one member across. Together these items
//! are the `record` of a rotation. None of them tells a secret to anyone but its member, so any member can
//! store them and hand them on.

mod item;
mod record;
mod succession;
#[cfg(test)]
mod tests;
mod ticket;

pub use record::Rotation;
pub use succession::MAX_TICKETS;
pub use ticket::Passage;
