//! What the overlay does as time passes: probing, dialling, rotating keys.

use super::{Event, Loss, Overlay};
use crate::overlay::Via;
use crate::overlay::control::Control;
use crate::overlay::handshake::Goal;
use crate::overlay::link::Link;
use crate::overlay::tuning::UPKEEP_INTERVAL;
use crate::time::Time;

impl Overlay {
    pub fn handle_timeout(&mut self, now: Time) {
        self.changed |= self.initiator.handle_timeout(now, &mut self.local);
        self.watch_links(now);
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_INTERVAL;
            self.responder.expire(now);
            self.rotate_keys(now);
        }
        self.dial(now);
    }

    pub fn poll_timeout(&self) -> Time {
        let links = self.peers.values().filter_map(|peer| peer.link.as_ref().map(Link::deadline));
        links.fold(self.next_upkeep.min(self.initiator.deadline()), Time::min)
    }

    fn watch_links(&mut self, now: Time) {
        let mut probes = Vec::new();
        for (&id, peer) in &mut self.peers {
            if peer.link.take_if(|link| link.is_down(now)).is_some() {
                self.events.push_back(Event::LinkDown(peer.certificate().clone(), Loss::Silence));
                self.changed = true;
            }
            probes
                .extend(peer.link.as_mut().and_then(|link| link.poll_probe(now)).map(|number| (id, number)));
        }
        probes.into_iter().for_each(|(id, number)| self.send_on_link(id, Control::Probe(number)));
    }

    fn rotate_keys(&mut self, now: Time) {
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            self.changed |= peer.erase_expired(now);
            if peer.is_expired(now) {
                self.remove_peer(id, Loss::Silence);
            } else if peer.needs_new_keys(now, &self.settings) {
                let via = peer.link.as_ref().map_or(Via::Relayed(id), |link| Via::Direct(link.endpoint));
                self.begin(now, Goal::Keys(id), via);
            }
        }
    }

    /// Knocks wherever a link is missing or in doubt. The answer shows whether the peer restarted.
    pub(super) fn dial(&mut self, now: Time) {
        for address in self.dials.keys().copied().collect::<Vec<_>>() {
            if self.has_reached(address) {
                self.initiator.stop_knocking(Goal::Dial(address));
            } else if self.dials[&address].not_before <= now {
                self.begin(now, Goal::Dial(address), Via::Direct(address.into()));
            }
        }
    }
}
