//! The set of the multicast groups that each originator listens or sends to. It is not in the RFC.

use super::tuples::Tuples;
use crate::olsr::tuning::{MAX_GROUPS, MAX_TUPLES};
use crate::olsr::wire::GroupEntry;

/// A node lists its groups in two roles, and the group of all hosts besides.
const MAX_ENTRIES: usize = 2 * MAX_GROUPS + 1;

/// The owner of each entry is its originator.
pub type GroupSet = Tuples<GroupEntry, (), MAX_TUPLES, MAX_ENTRIES>;
