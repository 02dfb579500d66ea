//! The places that a node has for extra links, as one walk round the ring fills them.
//!
//! A link that works keeps its place, though a newcomer may now be nearer on the ring. The newcomer links to
//! its own successors, which is enough to keep the mesh connected when any one member dies.

use std::net::SocketAddr;

use super::candidate::Candidate;
use super::decision::Role;
use crate::trust::NodeId;

/// A node links to this many successors on each of the two rings.
const SUCCESSORS: usize = 2;
/// A successor keeps its place while it is among this many nearest. So links move only as the
/// mesh multiplies.
const KEPT_RANKS: usize = 8;

/// The places for successors on one ring.
struct Successors {
    filled: usize,
    /// The successors whose links work, and that the walk has yet to reach.
    kept_ahead: Vec<NodeId>,
}

impl Successors {
    fn new(ring: impl Iterator<Item = NodeId>, is_kept: impl Fn(NodeId) -> bool) -> Self {
        Self { filled: 0, kept_ahead: ring.take(KEPT_RANKS).filter(|&id| is_kept(id)).collect() }
    }

    /// Whether the next candidate gets a place. One that is not in the mesh may take the place of a working
    /// link, because it may be in another part of a split mesh, or have nobody else to dial it.
    fn has_place_for(&mut self, id: NodeId, is_present: bool) -> bool {
        let is_kept = self.kept_ahead.extract_if(.., |kept| *kept == id).count() > 0;
        let reserved = if is_kept || !is_present { 0 } else { self.kept_ahead.len() };
        self.filled + reserved < SUCCESSORS
    }
}

pub struct Places {
    of_mesh: Successors,
    of_lan: Successors,
    chord: Option<NodeId>,
}

impl Places {
    /// `ring` has the candidates from the nearest on. `working_role` gives the role of each
    /// extra link that is up.
    pub fn new<'a>(
        ring: impl Iterator<Item = (NodeId, &'a Candidate)> + Clone,
        working_role: impl Fn(NodeId) -> Option<Role>,
        is_usable: impl Fn(SocketAddr) -> bool,
    ) -> Self {
        let ids = ring.clone().map(|(id, _)| id);
        let on_lan = ring.clone().filter(|(_, candidate)| candidate.is_on_lan()).map(|(id, _)| id);
        let dialable = ring.filter(|(_, candidate)| {
            !candidate.has_failed() && candidate.endpoints(&is_usable).next().is_some()
        });
        let chord = dialable
            .max_by_key(|&(id, candidate)| (working_role(id) == Some(Role::Chord), candidate.chord_score()));
        Self {
            of_mesh: Successors::new(ids, |id| working_role(id) == Some(Role::Successor)),
            of_lan: Successors::new(on_lan, |id| working_role(id).is_some_and(|role| role != Role::Chord)),
            chord: chord.map(|(id, _)| id),
        }
    }

    /// Returns the role in which the next candidate on the ring is wanted, if any.
    pub fn role_for(&mut self, id: NodeId, candidate: &Candidate, is_present: bool) -> Option<Role> {
        let is_lan_successor = candidate.is_on_lan() && self.of_lan.has_place_for(id, is_present);
        if self.of_mesh.has_place_for(id, is_present) {
            Some(Role::Successor)
        } else if is_lan_successor {
            Some(Role::LanSuccessor)
        } else if self.chord == Some(id) {
            Some(Role::Chord)
        } else {
            None
        }
    }

    /// Counts a chosen candidate. A retry fills no place, so that no working link is given up for it.
    pub fn fill_with(&mut self, candidate: &Candidate, role: Role) {
        if candidate.has_failed() {
            return;
        }
        self.of_mesh.filled += usize::from(role == Role::Successor);
        self.of_lan.filled += usize::from(role != Role::Chord && candidate.is_on_lan());
    }
}
