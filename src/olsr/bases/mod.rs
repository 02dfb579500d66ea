//! The information bases of section 4 and of the other modes, one to a file.

mod associations;
mod duplicates;
mod interfaces;
mod links;
mod membership;
mod node_info;
mod remote;
mod selectors;
mod topology;
mod trails;
mod tuples;
mod two_hop;

pub use associations::AssociationSet;
pub use duplicates::DuplicateSet;
pub use interfaces::InterfaceSet;
pub use links::{LinkId, LinkSet};
pub use membership::MembershipSet;
pub use remote::RemoteBases;
pub use selectors::SelectorSet;
pub use trails::{Trail, TrailSet};
pub use two_hop::TwoHopSet;
