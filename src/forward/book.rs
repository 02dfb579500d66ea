//! Whose address is whose: where a packet must go, and who may have sent it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnetwork::IpNetwork;
use rustc_hash::FxHashMap;

use super::firewall::Rule;
use crate::overlay::DropReason;
use crate::packet::Scope;
use crate::trust::{Certificate, NodeId, PublicKey, covers};

pub struct Gateways {
    pub chosen: NodeId,
    /// Any of these may answer, since the far side chooses for itself.
    pub all: Vec<NodeId>,
    /// A packet has gone to `chosen`, so a move could break a connection.
    pub in_use: Arc<AtomicBool>,
    /// They are bridges, and only pass on what an unauthenticated router said.
    pub is_plain: bool,
}

/// A plain network that is announced, and that this node has no route to.
pub struct Unused {
    pub bridges: Vec<NodeId>,
    /// By `gateways.accept_plain`. Otherwise something else has the better right to its addresses.
    pub is_refused: bool,
}

pub struct AddressBook {
    pub own: Arc<Certificate>,
    pub members: FxHashMap<IpAddr, NodeId>,
    /// By name in lower case, this node included.
    pub names: FxHashMap<String, Arc<Certificate>>,
    /// The exit's address, where names are resolved.
    pub exit: Option<IpAddr>,
    /// The prefixes that this node uses. The gateway to one that it announces is itself.
    pub remote: Scope<Gateways>,
    /// A bridge that is also a gateway can still send from these, within its own wider prefix.
    pub unused_plain: Scope<Unused>,
    /// Prefixes that this node announces, each with whether it lies in the plain network.
    pub served: Scope<bool>,
    /// Without any, members may reach everything.
    pub rules: Option<Arc<[Rule]>>,
    /// Members whose names belong to others.
    pub name_conflict_losers: Vec<NodeId>,
    /// Invited members whose addresses belong to others. An honest one stops; none is listened to.
    pub address_conflict_losers: Vec<PublicKey>,
}

impl AddressBook {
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

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.own.addresses().any(|own| own == address)
    }

    /// No announced prefix covers these, whether or not a member has them yet.
    pub fn is_in_mesh(&self, address: IpAddr) -> bool {
        self.own.claims.addresses.iter().any(|subnet| subnet.contains(address))
            || self.members.contains_key(&address)
    }

    pub fn is_within_mesh(&self, network: IpNetwork) -> bool {
        let is_one_host = network == network.ip().into();
        self.own.claims.addresses.iter().any(|&subnet| covers(subnet, network))
            || (is_one_host && self.members.contains_key(&network.ip()))
    }

    pub fn serves(&self, address: IpAddr) -> bool {
        self.served.longest(address).is_some() && !self.is_in_mesh(address)
    }

    /// Whether this node is a bridge to the plain network that `address` is in.
    pub fn bridges(&self, address: IpAddr) -> bool {
        self.served.longest(address).is_some_and(|(_, &is_plain)| is_plain) && !self.is_in_mesh(address)
    }

    /// Whether what `sender` brings from `source` comes from a plain network.
    pub fn is_plain(&self, sender: NodeId, source: IpAddr) -> bool {
        !self.is_in_mesh(source)
            && (self.bridges(source)
                || self.remote.longest(source).is_some_and(|(_, it)| it.is_plain)
                || self.unused_behind(sender, source).is_some())
    }

    fn unused_behind(&self, bridge: NodeId, source: IpAddr) -> Option<&Unused> {
        let (length, unused) = self.unused_plain.longest_containing(source)?;
        let is_narrowest = self.remote.longest_containing(source).is_none_or(|(used, _)| used < length);
        (is_narrowest && unused.bridges.contains(&bridge)).then_some(unused)
    }

    /// The member that has `address`, or the gateway to it.
    pub fn destination(&self, address: IpAddr) -> Result<NodeId, DropReason> {
        if let Some(&member) = self.members.get(&address) {
            return Ok(member);
        }
        if !self.is_unicast(address) {
            return Err(DropReason::NotUnicast);
        }
        let (_, gateways) =
            self.remote.longest(address).filter(|_| !self.is_in_mesh(address)).ok_or(DropReason::NoRoute)?;
        // Only the first packet writes, so that threads do not contend.
        if !gateways.in_use.load(Relaxed) {
            gateways.in_use.store(true, Relaxed);
        }
        Ok(gateways.chosen)
    }

    /// Whether a packet from `sender` may reach this host.
    pub fn admit(&self, sender: &Certificate, source: IpAddr, destination: IpAddr) -> Result<(), DropReason> {
        if self.address_conflict_losers.contains(&sender.key) {
            return Err(DropReason::SpoofedSource);
        }
        let is_its_own = sender.addresses().any(|address| address == source);
        if !is_its_own
            && (self.is_in_mesh(source)
                || !self.remote.any(source, |gateways| gateways.all.contains(&sender.id))
                || self.unused_behind(sender.id, source).is_some_and(|unused| unused.is_refused))
        {
            return Err(DropReason::SpoofedSource);
        }
        if !self.is_own(destination) && !self.serves(destination) {
            return Err(DropReason::NotServed);
        }
        Ok(())
    }

    fn is_unicast(&self, address: IpAddr) -> bool {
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
