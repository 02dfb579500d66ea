//! What a node tells of itself: the JSON types of the commands, and the [`Status`] view that fills them.

mod echo;
mod multicast;
mod topology;
mod types;
mod units;
mod view;

pub use types::{
    Echo, LinkTransport, Member, MemberPath, MulticastStatus, Named, Neighbor, NextHop, NodeProperties,
    Route, StreamStatus, Topology, TopologyLink, TopologyNode,
};
pub use view::Status;
