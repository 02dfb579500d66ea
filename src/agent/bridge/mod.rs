//! Bridges the mesh to a plain network, which is one whose routers speak unencrypted OLSR on real interfaces.
//!
//! One `thread` reads the packet sockets (`ports`) of the configured `interfaces`. It gives OLSR packets to
//! the `routers` and data to the `ingress`. From the routers' routes it publishes an `egress` table, through
//! which any thread can send by the `handle`, and a `report` for the control plane.

mod egress;
mod handle;
mod ingress;
mod interfaces;
mod ports;
mod report;
mod routers;
mod thread;

pub use self::handle::BridgeHandle;
pub use self::interfaces::{check_interfaces, doubts, links_needing_blackhole};
pub use self::thread::BridgeThread;
