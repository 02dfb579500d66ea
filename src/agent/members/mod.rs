//! Membership of the mesh: who this node is, whom it invites and revokes, and what it does in a conflict.
//!
//! `invitations` and `revocations` sign from a `register` of the members, either `online` in a running node
//! or from a `ledger` without one. `rotations` move a `selection` of them to a new secret. The `state` folder
//! keeps all of this from one run to the next.

mod conflicts;
pub mod expiry;
mod identity;
mod invitations;
mod known;
mod last_seen;
mod ledger;
mod lists;
mod names;
mod online;
mod records;
mod register;
pub mod releases;
mod revocations;
mod rotations;
mod selection;
pub mod state;

pub use self::conflicts::{
    CLONE_REMEDY, Conflicts, Explanation, WON_CONFLICT_SHOWN_FOR, explain_name_conflict,
};
pub use self::identity::{check_credentials, identify, moved_identity, shown_addresses, unix_time};
pub use self::ledger::Ledger;
pub use self::names::Names;
pub use self::online::{apply_revocations, invite, revoke};
pub use self::records::{Readmitted, Records, Stored};
pub use self::rotations::rotate;
