//! What a node learns of the other members from their node infos, including address conflicts.

mod conflicts;
mod directory;
mod entry;
mod node_info;
mod shut_out;
mod vetting;

pub use conflicts::{AddressConflict, ClaimSource, ConflictDetector, always_loses_to};
pub use directory::Directory;
pub use node_info::NodeInfo;
pub use shut_out::ShutOut;
pub use vetting::{Vetter, drop_reason, own_key};
