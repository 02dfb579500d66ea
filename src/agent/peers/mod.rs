//! The ways in which a node finds and reaches other members on the underlay.
//!
//! It finds them as `configured` peers, by `discovery` on the LAN, and in the `endpoint_cache` of its last
//! run. Where UDP is blocked, it reaches them by `tcp_links`. Behind a NAT, `port_mapping` lets them reach
//! it.

mod configured;
mod direct_lookup;
mod discovery;
mod endpoint_cache;
mod port_mapping;
mod resolver;
mod silence;
mod tcp_links;

use std::net::SocketAddr;
use std::sync::Arc;

pub use self::configured::ConfiguredPeers;
pub use self::discovery::{BEACON_PORT, Discovery, Heard};
use self::endpoint_cache::EndpointCache;
pub use self::port_mapping::{MappingState, PortMapper};
pub use self::tcp_links::{TcpConnector, TcpLinks, is_placeholder};
use super::host::Attachment;
use super::members::state::State;
use crate::forward::AddressBook;
use crate::node::Node;
use crate::time::Time;

/// The parts that run on the control plane's thread. Those that the settings turn off are absent.
pub struct Peers {
    pub configured: ConfiguredPeers,
    pub discovery: Option<Discovery>,
    pub port_mapper: Option<PortMapper>,
    pub endpoint_cache: EndpointCache,
}

/// Something that the node must hear of.
pub enum PeerEvent {
    /// A configured peer has other addresses.
    Resolved,
    Beacon(Heard),
    MappingChanged,
}

impl Peers {
    /// Gives `node` the endpoints that its last run has saved in `state`.
    pub fn new(
        now: Time,
        discovery: Option<Discovery>,
        port_mapper: Option<PortMapper>,
        state: Arc<State>,
        listen: SocketAddr,
        node: &mut Node,
    ) -> Self {
        let endpoint_cache = EndpointCache::restore(now, state, node);
        Self { configured: ConfiguredPeers::new(listen), discovery, port_mapper, endpoint_cache }
    }

    /// Takes the host's links and addresses as they are now.
    pub fn set_attachment(&mut self, attachment: &Attachment) {
        self.configured.set_networks(attachment);
        if let Some(discovery) = &mut self.discovery {
            discovery.set_addresses(&attachment.addresses);
        }
        if let Some(port_mapper) = &mut self.port_mapper {
            port_mapper.set_attachment(attachment);
        }
    }

    /// Returns the endpoint that the router forwards to this node.
    pub fn mapped_endpoint(&self) -> Option<SocketAddr> {
        self.port_mapper.as_ref()?.mapped_endpoint()
    }

    /// Waits for the next event. It is cancel safe.
    pub async fn next_event(&mut self, mesh: &AddressBook) -> PeerEvent {
        tokio::select! {
            () = self.configured.changed(mesh) => PeerEvent::Resolved,
            Some(heard) = async { Some(self.discovery.as_mut()?.next().await) } => PeerEvent::Beacon(heard),
            Some(()) = async { self.port_mapper.as_mut()?.changed().await; Some(()) } => PeerEvent::MappingChanged,
        }
    }
}
