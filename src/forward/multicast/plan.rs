//! The part of the forwarding table that is for multicast.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustc_hash::{FxHashMap, FxHashSet};

use super::rate::{Allowance, ForgeryBudget};
use super::signed::Signer;
use super::source::Source;
use crate::trust::NodeId;

/// The packets that one member sends to one group, which PIM writes as (S,G).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stream {
    pub source: NodeId,
    pub group: IpAddr,
}

/// Whose packets this node accepts, and where it sends them. It is empty while no member takes part.
pub struct Plan {
    /// This is `None` on a node that only relays.
    pub participation: Option<Participation>,
    /// The other members that take part.
    pub sources: FxHashMap<NodeId, Arc<Source>>,
    /// The symmetric neighbours that know multicast.
    pub neighbors: BTreeMap<NodeId, Neighbor>,
    /// The neighbours that have joined each stream here.
    pub children: FxHashMap<Stream, Vec<NodeId>>,
    /// The limit on the packets that this node verifies, whoever they are from.
    pub capacity: Arc<Allowance>,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            participation: None,
            sources: FxHashMap::default(),
            neighbors: BTreeMap::new(),
            children: FxHashMap::default(),
            capacity: Allowance::for_all_sources().into(),
        }
    }
}

impl Plan {
    pub fn children_of(&self, stream: Stream) -> &[NodeId] {
        self.children.get(&stream).map_or(&[], Vec::as_slice)
    }
}

/// What a node needs to send its own host's packets, and to give it those of others.
pub struct Participation {
    pub signer: Arc<Signer>,
    /// The groups with trees that the host has joined.
    pub joined: FxHashSet<IpAddr>,
    /// The groups with trees that other members have joined.
    pub joined_elsewhere: FxHashSet<IpAddr>,
    /// The streams that this node has announced, by their groups.
    pub streams: BTreeMap<IpAddr, OwnStream>,
    /// Whether it can announce a further stream.
    pub has_room: bool,
}

#[derive(Clone)]
pub struct OwnStream {
    /// Whether the tree reaches every listener, or has had its time to.
    pub has_grown: bool,
    /// Packets set this flag, and the control plane clears it.
    pub in_use: Arc<AtomicBool>,
}

pub struct Neighbor {
    /// Whether this node relies on it to relay floods.
    pub is_mpr: bool,
    /// The members that it says it has links to.
    pub linked_to: FxHashSet<NodeId>,
    pub forgeries: Arc<ForgeryBudget>,
}
