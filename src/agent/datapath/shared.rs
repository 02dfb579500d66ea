//! The devices, tables and queues that all threads of a node use.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;

use super::device::Device;
use super::full_links::FullLinks;
use super::reports::Reporter;
use super::underlay::Underlay;
use crate::agent::bridge::BridgeHandle;
use crate::agent::peers::TcpLinks;
use crate::forward::firewall::Conntrack;
use crate::forward::{Forwarder, Table};
use crate::overlay::Counters;
use crate::packet::Mergeable;
use crate::stack::Switch;

/// What the threads that forward packets have in common with each other and with the control plane.
pub struct Shared {
    /// The control plane replaces this table, and the other threads load it once for each batch.
    pub table: ArcSwap<Table>,
    pub counters: Arc<Counters>,
    pub conntrack: Arc<Conntrack>,
    pub underlay: Arc<Underlay>,
    pub full_links: FullLinks,
    pub tcp_links: TcpLinks,
    /// The TUN, unless the node runs without one.
    pub device: Option<Device>,
    pub switch: Arc<Switch>,
    pub bridge: Option<Arc<BridgeHandle>>,
    pub reporter: Reporter,
    /// Whether the host has routes into the TUN for what gateways and bridges offer
    /// (`gateways.install_routes`).
    pub installs_routes: AtomicBool,
}

impl Shared {
    /// Makes a forwarder for one thread.
    pub fn new_forwarder(&self) -> Forwarder {
        let has_udp_offload = self.device.as_ref().is_some_and(|device| device.tun.has_udp_offload);
        let mergeable = if has_udp_offload { Mergeable::TcpAndUdp } else { Mergeable::Tcp };
        Forwarder::new(
            self.counters.clone(),
            self.conntrack.clone(),
            self.underlay.port.address.port(),
            mergeable,
        )
    }
}
