//! Shares out the handshakes that a node answers, so that no source can use up those of the others.
//!
//! A revoked member still has the key of the gate, and may have many addresses, and a relay can name any
//! member as a source. So beside the share of each source, each kind of source has a pool of its own.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use crate::overlay::Via;
use crate::overlay::peers::PeerTable;
use crate::overlay::tuning::{HANDSHAKE_BURST, HANDSHAKE_SPACING, MAX_HANDSHAKES};
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// One source gets at most one in this many of its pool's handshakes, and of its places for those under way.
const SHARES: u32 = 4;
/// A host picks the low 64 bits of its IPv6 addresses freely (RFC 4291 section 2.5.1).
const IPV6_NETWORK_MASK: u128 = !0 << 64;

/// Returns the part of an address by which one host is told from another.
pub fn host_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_NETWORK_MASK).into(),
    }
}

/// Whom an initiation is charged to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// It came by a path of this member's link.
    Neighbor(NodeId),
    /// A neighbour has relayed it in this member's name.
    Relayed(NodeId),
    /// It came from this IPv4 address or IPv6 network, as its cookie proves.
    Newcomer(IpAddr),
}

impl Source {
    pub fn of(via: Via, peers: &PeerTable) -> Self {
        let from = match via {
            Via::Relayed(id) => return Self::Relayed(id),
            Via::Direct(from) => from,
        };
        let link = peers.links().find(|(_, link)| link.has_path(from));
        link.map_or(Self::Newcomer(host_of(from.remote.ip())), |(id, _)| Self::Neighbor(id))
    }

    /// Returns the index of its pool.
    fn pool(self) -> usize {
        match self {
            Self::Neighbor(_) => 0,
            Self::Relayed(_) => 1,
            Self::Newcomer(_) => 2,
        }
    }
}

/// Bounds the public-key operations that others can ask of this node, and the state that they leave.
pub struct Budget {
    pools: [TokenBucket; 3],
    /// A source is entered only when its pool has admitted it, so the pools' rates bound this map.
    shares: BTreeMap<Source, TokenBucket>,
}

impl Budget {
    pub fn new() -> Self {
        let pools = std::array::from_fn(|_| TokenBucket::new(HANDSHAKE_SPACING, HANDSHAKE_BURST));
        Self { pools, shares: BTreeMap::new() }
    }

    /// Returns whether `source` may start a handshake, and if so charges it. `pending` has the source of each
    /// handshake that is under way.
    pub fn allow(&mut self, now: Time, source: Source, pending: impl Iterator<Item = Source>) -> bool {
        let pool = &mut self.pools[source.pool()];
        let share = self.shares.get(&source);
        if now < pool.next_allowed() || share.is_some_and(|share| now < share.next_allowed()) {
            return false;
        }
        let mut places_of_pool = 0;
        let mut places_of_source = 0;
        for other in pending {
            places_of_pool += usize::from(other.pool() == source.pool());
            places_of_source += usize::from(other == source);
        }
        if places_of_pool >= MAX_HANDSHAKES || places_of_source >= MAX_HANDSHAKES / SHARES as usize {
            return false;
        }
        let new_share = || TokenBucket::new(HANDSHAKE_SPACING * SHARES, HANDSHAKE_BURST / SHARES);
        pool.allow(now) && self.shares.entry(source).or_insert_with(new_share).allow(now)
    }

    /// Forgets the sources that have their whole share again.
    pub fn expire(&mut self, now: Time) {
        self.shares.retain(|_, share| !share.is_full(now));
    }
}

#[cfg(test)]
mod tests {
    use std::iter::{empty, repeat_n};

    use super::*;
    use crate::testing::{host, seconds};

    fn newcomer(number: usize) -> Source {
        Source::Newcomer(host(number))
    }

    #[test]
    fn sources_take_no_memory_beyond_their_pools_burst_and_none_once_they_rest() {
        let mut budget = Budget::new();
        let allowed = (0..10_000).filter(|&number| budget.allow(seconds(9), newcomer(number), empty()));
        assert_eq!(allowed.count(), HANDSHAKE_BURST as usize);
        assert_eq!(budget.shares.len(), HANDSHAKE_BURST as usize);
        budget.expire(seconds(10));
        assert!(budget.shares.is_empty());
    }

    #[test]
    fn handshakes_that_are_left_unfinished_take_only_their_sources_and_their_pools_places() {
        let mut budget = Budget::new();
        let of_one_source = || repeat_n(newcomer(1), MAX_HANDSHAKES / 4);
        assert!(!budget.allow(seconds(9), newcomer(1), of_one_source()));
        assert!(budget.allow(seconds(9), newcomer(2), of_one_source()));

        let of_many = || (10..).map(newcomer).take(MAX_HANDSHAKES);
        let id = NodeId::from_address(host(3)).unwrap();
        assert!(!budget.allow(seconds(9), newcomer(2), of_many()));
        assert!(budget.allow(seconds(9), Source::Neighbor(id), of_many()));
        assert!(budget.allow(seconds(9), Source::Relayed(id), of_many()));
    }
}
