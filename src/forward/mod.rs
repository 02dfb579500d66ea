//! The packet path. Each packet thread has a [`Forwarder`] and reads a shared, immutable [`Table`].
//!
//! `outbound` takes each packet from the host through these stages:
//! 1. It finds the member or gateway for the destination (`book`), and the path there (`table`).
//! 2. If there is none, it answers with ICMP, or has the packet wait for keys or a route (`held`).
//! 3. It cuts an offloaded packet into segments and seals each (`sealer`) into the `batch`.
//!
//! `inbound` takes each datagram from the mesh through these:
//! 1. Of a relay frame, it opens only the relay header. If the frame is for another node, it reseals that
//!    header in place and passes the frame on (`relay`).
//! 2. It opens a frame for this node, and checks the packet's addresses against its sender's certificate and
//!    its flow against the `firewall` (`delivery`).
//! 3. It merges the packet with its predecessors, for one write to the host.
//!
//! While a link is silent, both directions also send a copy of each packet another way (`detour`).
//!
//! All results go to a [`Sink`]. Nothing here allocates for a packet that is forwarded.

mod arrival;
mod batch;
mod book;
mod delivery;
mod detour;
mod drop_reason;
pub mod firewall;
mod forwarder;
mod held;
mod inbound;
mod outbound;
mod relay;
mod relay_headers;
mod sealer;
mod sink;
mod sizes;
mod table;

pub use arrival::Arrival;
pub use book::{AddressBook, Gateways, Served, UnusedPlainNetwork};
pub use forwarder::Forwarder;
pub use held::{HOLD_TIMEOUT, Held};
pub use sink::{Report, Run, Sink};
pub use sizes::{MAX_SEGMENTS, MTU};
pub use table::{Detour, Path, Table, Tunnel};
