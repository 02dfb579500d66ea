//! Membership of the mesh: who this node is, whom it invites and revokes, and what it does in a conflict.
//!
//! The `state` folder keeps all of this from one run to the next.

mod conflicts;
mod identity;
mod invitations;
mod known;
mod last_seen;
mod names;
mod records;
mod revocations;
pub mod state;

pub use self::conflicts::{
    CLONE_REMEDY, Conflicts, Explanation, WON_CONFLICT_SHOWN_FOR, explain_name_conflict,
};
pub use self::identity::{
    check_credentials, identify, moved_identity, shown_addresses, unix_time, wall_clock_ms,
};
pub use self::invitations::invite;

pub use self::names::Names;
pub use self::records::Records;
pub use self::revocations::revoke;
