//! The address book, which says who has each address: where a packet must go, and who may have sent it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnetwork::IpNetwork;
use rustc_hash::FxHashMap;

use super::firewall::Rule;
use crate::overlay::DropReason;
use crate::packet::Scope;
use crate::trust::{Certificate, NodeId, PublicKey, covers};

/// The members that announce one prefix.
pub struct Gateways {
    /// The gateway to which this node sends.
    pub chosen: NodeId,
    /// Any of these may send from the prefix, since the far side chooses its gateway for itself.
    pub all: Vec<NodeId>,
    /// Whether a packet has gone to `chosen`, so that choosing another could break a connection.
    pub in_use: Arc<AtomicBool>,
    /// Whether the gateways are bridges, which only pass on what an unauthenticated OLSR router said.
    pub is_plain: bool,
}

/// A plain network that bridges announce, and to which this node has no route.
pub struct UnusedPlainNetwork {
    pub bridges: Vec<NodeId>,
    /// Whether `gateways.accept_plain` refuses the network.
    /// If not, something else has the better right to its addresses.
    pub is_refused: bool,
}

/// How this node reaches a prefix that it announces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Served {
    /// The node is configured as a gateway to it.
    AsGateway,
    /// It lies in the plain network, to which the node is a bridge.
    Bridged,
}

/// The addresses, names and prefixes of the mesh, as this node sees them.
pub struct AddressBook {
    /// This node's own certificate.
    pub own: Arc<Certificate>,
    /// The other members, by each of their addresses.
    pub members: FxHashMap<IpAddr, NodeId>,
    /// The members, this node included, by their names in lower case.
    pub names: FxHashMap<String, Arc<Certificate>>,
    /// The address of the exit, which resolves names for this node.
    pub exit: Option<IpAddr>,
    /// The prefixes that this node uses. For one that it announces, it is its own gateway.
    pub remote: Scope<Gateways>,
    /// A bridge that is also a gateway can still send from these networks, within its own wider prefix.
    pub unused_plain: Scope<UnusedPlainNetwork>,
    /// The prefixes that this node announces, each with how it reaches them.
    pub served: Scope<Served>,
    /// The firewall's rules. With `None` there is no firewall, and members may reach everything.
    pub rules: Option<Arc<[Rule]>>,
    /// The members whose names belong to others. No rule for a name applies to them.
    pub name_conflict_losers: Vec<NodeId>,
    /// The invited members whose addresses belong to others.
    /// An honest one stops, and no packet is taken from any.
    pub address_conflict_losers: Vec<PublicKey>,
}

impl AddressBook {
    /// The book of a node that knows only itself.
    pub fn new(own: Arc<Certificate>) -> Self {
        Self {
            own,
            members: FxHashMap::default(),
            names: FxHashMap::default(),
            exit: None,
            remote: Scope::default(),
            unused_plain: Scope::default(),
            served: Scope::default(),
            rules: None,
            name_conflict_losers: Vec::new(),
            address_conflict_losers: Vec::new(),
        }
    }

    /// Whether `address` is one of this node's.
    #[inline]
    pub fn is_own(&self, address: IpAddr) -> bool {
        self.own.addresses().any(|own| own == address)
    }

    /// Whether `address` is a member's, or lies in the mesh's subnets.
    /// No announced prefix covers such an address.
    pub fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.own.claims.addresses.iter().any(|subnet| subnet.contains(address))
            || self.members.contains_key(&address)
    }

    /// Whether every address of `network` is in the mesh.
    pub fn is_within_mesh(&self, network: IpNetwork) -> bool {
        let is_one_host = network == network.ip().into();
        self.own.claims.addresses.iter().any(|&subnet| covers(subnet, network))
            || (is_one_host && self.members.contains_key(&network.ip()))
    }

    /// Whether this node is a gateway to `address`.
    pub fn serves(&self, address: IpAddr) -> bool {
        self.served.longest(address).is_some() && !self.is_in_mesh(address)
    }

    /// Whether this node is a bridge to the plain network that `address` is in.
    pub fn bridges(&self, address: IpAddr) -> bool {
        self.served.longest(address).is_some_and(|(_, &served)| served == Served::Bridged)
            && !self.is_in_mesh(address)
    }

    /// Whether a packet that `sender` brings from `source` comes from a plain network.
    pub fn is_plain(&self, sender: NodeId, source: IpAddr) -> bool {
        !self.is_in_mesh(source)
            && (self.bridges(source)
                || self.remote.longest(source).is_some_and(|(_, gateways)| gateways.is_plain)
                || self.unused_behind(sender, source).is_some())
    }

    /// The unused plain network of `bridge` that holds `source`, unless a prefix in use matches at least as
    /// closely.
    fn unused_behind(&self, bridge: NodeId, source: IpAddr) -> Option<&UnusedPlainNetwork> {
        let (length, unused) = self.unused_plain.longest_containing(source)?;
        let is_longest =
            self.remote.longest_containing(source).is_none_or(|(used_length, _)| used_length < length);
        if is_longest && unused.bridges.contains(&bridge) { Some(unused) } else { None }
    }

    /// Returns the member that has `address`, or else the gateway to it, which it marks as in use.
    pub fn destination(&self, address: IpAddr) -> Result<NodeId, DropReason> {
        if let Some(&member) = self.members.get(&address) {
            return Ok(member);
        }
        if !self.is_unicast(address) {
            return Err(DropReason::NotUnicast);
        }
        let (_, gateways) = self.remote.longest(address).ok_or(DropReason::NoRoute)?;
        if self.is_in_mesh(address) {
            return Err(DropReason::NoRoute);
        }
        // Only the first packet writes, so that threads do not contend.
        if !gateways.in_use.load(Relaxed) {
            gateways.in_use.store(true, Relaxed);
        }
        Ok(gateways.chosen)
    }

    /// Checks that `sender` may send from `source`, and that this node has or serves `destination`.
    pub fn admit(&self, sender: &Certificate, source: IpAddr, destination: IpAddr) -> Result<(), DropReason> {
        self.admit_source(sender, source)?;
        if !self.is_own(destination) && !self.serves(destination) {
            return Err(DropReason::NotServed);
        }
        Ok(())
    }

    /// Checks that `sender` may send from `source`.
    #[inline]
    pub fn admit_source(&self, sender: &Certificate, source: IpAddr) -> Result<(), DropReason> {
        if self.address_conflict_losers.contains(&sender.key) {
            return Err(DropReason::SpoofedSource);
        }
        let is_senders_own = sender.addresses().any(|address| address == source);
        if !is_senders_own && !self.is_gateway_from(sender.id, source) {
            return Err(DropReason::SpoofedSource);
        }
        Ok(())
    }

    /// Whether `member` is a gateway from which this node accepts packets with this `source`.
    fn is_gateway_from(&self, member: NodeId, source: IpAddr) -> bool {
        !self.is_in_mesh(source)
            && self.remote.any(source, |gateways| gateways.all.contains(&member))
            && !self.unused_behind(member, source).is_some_and(|unused| unused.is_refused)
    }

    /// Whether `address` is neither a group nor a broadcast address of this node's.
    pub fn is_unicast(&self, address: IpAddr) -> bool {
        let is_subnet_broadcast =
            || self.own.claims.addresses.iter().any(|subnet| subnet.broadcast() == address);
        match address {
            IpAddr::V4(address) => {
                !address.is_multicast() && !address.is_broadcast() && !is_subnet_broadcast()
            }
            IpAddr::V6(address) => !address.is_multicast(),
        }
    }
}
