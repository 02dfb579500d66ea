//! OLSR, the Optimized Link State Routing protocol. Section numbers in this folder are those of RFC 3626.
//!
//! [`Router`] is one node, and coordinates these parts:
//!
//! 1. `hello_sender` sends HELLOs. Those that arrive feed the `neighborhood`, which selects multipoint
//!    relays (`mpr`).
//! 2. `own_links` works out what our TCs say, and the `advertiser` decides when they go out, along with our
//!    MID and HNA messages. The `outbox` packs messages into packets.
//! 3. `flooding` relays other nodes' messages, which fill the information `bases`.
//! 4. `routes` turns the bases into next hops.
//!
//! These parts go beyond the RFC:
//!
//! - `bulletin` makes flooding reliable, so that a change can be sent once and at once.
//! - `damping` holds our changes back while the mesh is busy.
//! - `authentication` lets no member speak for another.
//! - `modes` holds fisheye, cluster and on-demand routing, behind one trait.
//! - `dialect` speaks olsrd's link-quality messages.
//! - `alternates` finds loop-free ways round a failed link, and `subnetwork` finds relays for multicast.

mod advertiser;
mod alternates;
mod authentication;
mod bases;
mod bulletin;
mod damping;
mod dialect;
mod few;
mod flooding;
mod hello_sender;
mod hysteresis;
mod modes;
pub mod mpr;
mod neighborhood;
mod node_map;
mod outbox;
mod own_links;
mod parameters;
mod route_changes;
mod router;
mod routes;
mod schedule;
mod settings;
mod subnetwork;
mod tuning;
pub mod wire;

pub use alternates::Alternates;
pub use authentication::{OwnKey, Refusal, Registry, Speaker};
pub use bases::{LinkId, Tuples};
pub use dialect::DialectMismatch;
pub use modes::Mode;
pub use outbox::Transmit;
pub use parameters::{Dialect, Flooding, HysteresisSettings, Metric, Period, TcRedundancy, Timers};
pub use router::Router;
pub use routes::{Route, Routes};
pub use settings::Settings;
pub use tuning::{MAX_GROUPS, MAX_PREFIXES, SMALL_MESH, TC_CLUSTER_SLOWDOWN};

/// The UDP port of OLSR (section 3.1).
pub const PORT: u16 = 698;
