//! The information bases of section 4, one to a file.

mod associations;
mod costs;
mod duplicates;
mod interfaces;
mod links;
mod notes;
mod remote;
mod selectors;
mod topology;
mod tuples;
mod two_hop;

pub use duplicates::DuplicateSet;
pub use interfaces::InterfaceSet;
pub use links::{LinkId, LinkSet};
pub use remote::RemoteBases;
pub use selectors::SelectorSet;
pub use two_hop::TwoHopSet;
