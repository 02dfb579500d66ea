//! The control plane of multicast. It tells the packet threads where floods and streams go.
//!
//! 1. Each member that takes part floods the groups that its host has joined. The `group_table`
//!    holds those of all.
//! 2. A member that has packets for a group with listeners floods that too (`own_streams`), as in RFC 8364.
//! 3. Each listener then sends a `join` to its next hop toward that source, which does the same, as in PIM's
//!    shortest-path trees (RFC 7761). `upstream` has the joins that this node sends, and `downstream` those
//!    that it has heard. Where routes are found on demand, `source_routes` asks for them.
//! 4. A join has the `listener_set` behind it, so the source knows when its first packets can go.
//!
//! Each node has one next hop toward a source, so the joins form a tree in every routing mode. [`Multicast`]
//! coordinates these parts, and makes the plan.

mod downstream;
mod group_table;
mod join;
mod listener_set;
mod machine;
mod own_streams;
mod source_routes;
mod upstream;
mod view;

pub use machine::Multicast;
pub use view::{MeshView, Obstruction};
