//! What the overlay does as time passes.

use super::{LinkDownReason, Overlay};
use crate::overlay::Via;
use crate::overlay::handshake::Goal;
use crate::overlay::link::Link;
use crate::overlay::peer::Peer;
use crate::overlay::tuning::UPKEEP_INTERVAL;
use crate::time::Time;
use crate::trust::NodeId;

impl Overlay {
    pub fn handle_timeout(&mut self, now: Time) {
        self.changed |= self.initiator.handle_timeout(now, &mut self.local);
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_INTERVAL;
            self.responder.expire(now);
            self.dial(now);
            self.peers.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.keep_up(now, id));
        }
        self.probe_links(now);
        self.punch(now);
        if self.peers.values().any(|peer| peer.link.as_ref().is_some_and(|link| !link.is_sound())) {
            self.dial(now);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        let of_peer =
            |peer: &Peer| peer.link.as_ref().map_or(Time::NEVER, Link::deadline).min(peer.punch.deadline());
        self.peers.values().map(of_peer).fold(self.next_upkeep.min(self.initiator.deadline()), Time::min)
    }

    fn keep_up(&mut self, now: Time, id: NodeId) {
        self.note_traffic(now, id);
        self.change_link(now, id, |_| ());
        if self.link(id).is_some_and(Link::is_up) {
            self.compare_revocations(id);
        }
        let Some(peer) = self.peers.get_mut(&id) else { return };
        self.changed |= peer.erase_expired(now)
            | peer.link.take_if(|link| link.announced.is_none() && link.is_abandoned(now)).is_some();
        if peer.is_expired(now) {
            self.remove_peer(id, LinkDownReason::Silence);
        } else if peer.needs_new_keys(now, &self.settings) {
            let via = peer
                .link
                .as_ref()
                .filter(|link| link.is_up())
                .map_or(Via::Relayed(id), |link| Via::Direct(link.endpoint));
            self.begin(now, Goal::Keys(id), via);
        }
    }
}
