//! What the overlay has for the layer above: frames to send, and events.

use std::collections::VecDeque;
use std::sync::Arc;

use super::frame::Kind;
use super::link::Cost;
use super::pieces::Pieces;
use super::{Counters, DropReason, Endpoint, Session, Via};
use crate::trust::{AddressClaim, Certificate, NodeId, Revocation, Secret};

/// Why a link went down. The text completes the log's line about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkDownReason {
    #[error("it said goodbye")]
    Goodbye,
    #[error("it has restarted")]
    Restart,
    #[error("it does not answer")]
    Silence,
    #[error("neither end needs it any more")]
    Unwanted,
    #[error("it has been revoked")]
    Revoked,
    #[error("its invitation has expired")]
    Expired,
    #[error("a rotation has left it out")]
    LeftOut,
}

/// How far a rotation has come at this node.
pub enum Milestone {
    /// The node has moved to a new generation. A holder of the old secret gets the new one.
    Moved(Option<Secret>),
    /// The node has more of the keys of former generations, or other ones.
    KeysChanged,
    /// The node has every ticket of its generation, and so knows who was left out.
    Complete,
    /// The node has every ticket of the next generation, and none is for itself.
    LeftOut,
}

pub enum Event {
    /// A direct path answers, and one of its ends wants OLSR to use it. Shortcuts cause no events.
    LinkUp(Arc<Certificate>, Endpoint),
    /// The neighbour is now reached at another address, or by the other transport.
    LinkMoved(Arc<Certificate>, Endpoint),
    LinkCost(NodeId, Cost),
    LinkDown(Arc<Certificate>, LinkDownReason),
    /// A neighbour has sent an OLSR packet.
    Olsr(NodeId, Vec<u8>),
    /// A neighbour has said which multicast streams it wants.
    Joins(NodeId, Vec<u8>),
    /// A member has sent a question or an answer of `tunhop ping` or `tunhop trace`.
    Inquiry(NodeId, Vec<u8>),
    /// A live node may have one of our addresses: it has shaken hands with us, or with a neighbour.
    ConflictingClaim(Arc<AddressClaim>),
    /// Two other nodes have one address. The first is our neighbour, and the second was refused.
    ConflictBetweenOthers([Arc<Certificate>; 2]),
    /// A member was refused because it cannot sign its routing messages.
    ShutOut(Arc<Certificate>, Via),
    /// Hole punching from behind a NAT has failed, so it is worth asking the router for a port.
    PortMappingWanted,
    /// A revocation is new to this node.
    Revoked(Revocation),
    Rotation(Milestone),
}

/// A frame to send.
pub struct Transmit {
    pub via: Via,
    pub frame: Vec<u8>,
    pub purpose: Purpose,
}

/// What a frame is for, where that changes how it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Ordinary,
    /// It only opens our own NAT for hole punching, and should go no further than two hops.
    NatOpener,
    /// It tries whether its size gets through, and so must not be fragmented.
    SizeProbe,
}

/// Collects the output of all the overlay's parts, in the order in which they produce it.
pub struct Outbox {
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
    /// The forwarding table needs publishing anew, because a session or a link has changed.
    has_changed: bool,
    counters: Arc<Counters>,
}

impl Outbox {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self { transmits: VecDeque::new(), events: VecDeque::new(), has_changed: false, counters }
    }

    /// Queues a finished frame.
    pub fn send(&mut self, via: Via, frame: Vec<u8>) {
        self.transmits.push_back(Transmit { via, frame, purpose: Purpose::Ordinary });
    }

    /// Seals `payload` as one control frame, however long that is.
    pub fn send_control(&mut self, session: &Session, via: Via, payload: &[u8]) {
        if let Some(frame) = self.seal(session, payload) {
            self.send(via, frame);
        }
    }

    /// Seals `payload` as a control frame, and sends that in pieces if it is longer than `mtu`.
    pub fn send_control_within(&mut self, mtu: usize, session: &Session, via: Via, payload: &[u8]) {
        let Some(frame) = self.seal(session, payload) else { return };
        if frame.len() <= mtu {
            return self.send(via, frame);
        }
        let pieces = Pieces::new(session, &frame, mtu);
        for index in 0..pieces.count() {
            let mut piece = vec![0; pieces.size(index)];
            match pieces.write(index, &mut piece) {
                Ok(()) => self.send(via, piece),
                Err(reason) => return self.count_drop(reason),
            }
        }
    }

    /// Seals `payload` as one control frame, which is sent as `purpose` requires.
    pub fn send_for(&mut self, purpose: Purpose, session: &Session, to: Endpoint, payload: &[u8]) {
        if let Some(frame) = self.seal(session, payload) {
            self.transmits.push_back(Transmit { via: Via::Direct(to), frame, purpose });
        }
    }

    pub fn report(&mut self, event: Event) {
        self.events.push_back(event);
    }

    /// Records that something in the forwarding table has changed: a session, or a link's state.
    pub fn mark_changed(&mut self) {
        self.has_changed = true;
    }

    pub fn count_drop(&self, reason: DropReason) {
        self.counters.count(reason);
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn has_event(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Returns whether [`Self::mark_changed`] was called since the last call.
    pub fn poll_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Sealing fails only under keys that are worn out, and that is counted as a drop.
    fn seal(&self, session: &Session, payload: &[u8]) -> Option<Vec<u8>> {
        session.seal_to_vec(Kind::Control, payload).inspect_err(|&reason| self.count_drop(reason)).ok()
    }
}
