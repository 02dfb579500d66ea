//! The information bases of sections 3.4 and 4, one to a file. Most are built on `tuples`.

mod associations;
mod confirmation;
mod duplicates;
mod groups;
mod interfaces;
mod links;
mod node_info;
mod remote;
mod selectors;
mod topology;
mod tuples;
mod two_hop;

pub use associations::AssociationSet;
pub use duplicates::{DuplicateSet, Duty, Progress};
pub use interfaces::InterfaceSet;
pub use links::{LinkId, LinkSet};
pub use remote::RemoteBases;
pub use selectors::SelectorSet;
pub use topology::{Revision, TopologySet};
pub use tuples::Tuples;
pub use two_hop::TwoHopSet;
