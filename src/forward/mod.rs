//! The packet path. Each packet thread has a [`Forwarder`] and reads a shared, immutable [`Table`].
//!
//! `outbound` takes each packet from the host through these stages:
//! 1. It finds the member or gateway for the destination (`book`), and the path there (`table`).
//! 2. If there is none, it answers with ICMP, or has the packet wait for keys or a route (`held`).
//! 3. It finds the packet's flow and that flow's lane (`flows`), which make up its `label`.
//! 4. It cuts an offloaded packet into segments, or puts a small one in a `bundle` (`packer`), and seals each
//!    frame (`sealer`) into the `batch`.
//!
//! `inbound` takes each `group` of like datagrams from the mesh through these:
//! 1. Of relay frames, it opens only the relay header. If they are for another node, it reseals that header
//!    in place and passes them on (`relay`).
//! 2. It opens the frames for this node, and checks each packet's addresses against its sender's certificate
//!    and its flow against the `firewall` (`delivery`).
//! 3. It merges the packet with its predecessors, for one write to the host.
//!
//! While a link is silent, both directions also send a copy of each packet another way (`detour`).
//! A packet for several members leaves both directions at their first stage, for [`multicast`].
//!
//! All results go to a [`Sink`], which keeps what a link cannot take at once in a [`queue`]. Nothing here
//! allocates for a packet that is forwarded.

mod arrival;
mod batch;
mod book;
mod bundle;
mod delivery;
mod detour;
mod drop_reason;
pub mod firewall;
mod flows;
mod forwarder;
mod group;
mod held;
mod inbound;
mod label;
pub mod multicast;
mod outbound;
mod packer;
pub mod queue;
mod relay;
mod relay_headers;
mod sealer;
mod sink;
mod sizes;
mod table;

pub use arrival::{Arrival, Received};
pub use batch::{MAX_RUNS, Runs};
pub use book::{AddressBook, Gateways, Served, UnusedPlainNetwork};
pub use forwarder::Forwarder;
pub use held::{HOLD_TIMEOUT, Held};
pub use label::{Class, FlowBucket, Label};
pub use sink::{Report, Run, Sink};
pub use sizes::{MAX_SEGMENTS, MTU};
pub use table::{Detour, Path, Table, Tunnel};
