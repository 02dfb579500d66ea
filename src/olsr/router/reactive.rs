//! The reactive mode, MPRDV (Allard, Jacquet and Viennot): routes on demand, by ROUTE messages.
//! The cluster mode borrows its repair, to ask heads for a new TC_Cluster.

use std::net::IpAddr;

use super::Router;
use crate::cursor::Malformed;
use crate::olsr::advertiser::FLOOD_TTL;
use crate::olsr::bases::LinkId;
use crate::olsr::schedule::jitter;
use crate::olsr::settings::Mode;
use crate::olsr::tuning::ROUTE_JITTER;
use crate::olsr::wire::{Kind, Message, Mid};
use crate::time::Time;

impl Router {
    pub fn is_reactive(&self) -> bool {
        self.settings.mode == Mode::Reactive
    }

    /// A packet waits for a route. In the other modes there is nothing to ask.
    pub fn request_route(&mut self, destination: IpAddr) {
        let is_known = self.trails.get(destination).is_some() || self.neighborhood.is_symmetric(destination);
        if self.is_reactive() && !is_known {
            self.discovery.seek(destination);
        }
    }

    /// A packet has gone toward `destination`, which keeps a route that was found on demand.
    pub fn handle_traffic(&mut self, now: Time, destination: IpAddr) {
        if self.is_reactive() {
            self.trails.keep_until(destination, now + self.settings.route_hold_time);
        }
    }

    /// Returns what is left to relay.
    pub(super) fn handle_route(
        &mut self,
        now: Time,
        link: LinkId,
        message: &Message,
    ) -> Result<Option<Message>, Malformed> {
        let Mid(mut sought) = Mid::parse(self.family, &message.body)?;
        let is_first_copy = !self.duplicates.was_processed(now, message);
        if self.is_reactive() && self.trails.record(now, link, message, is_first_copy) {
            self.discovery.found(message.originator);
        }
        let own = self.main_address();
        let is_for_us = sought.extract_if(.., |address| *address == own).count() > 0;
        if is_first_copy {
            sought.iter().for_each(|&address| self.trails.doubt(now, address));
            match self.settings.mode {
                Mode::Reactive if is_for_us => self.discovery.reply_by(now),
                Mode::Cluster if is_for_us => self.advertiser.repeat(now, Kind::TC_CLUSTER),
                _ => {}
            }
        }
        Ok(match is_for_us {
            true if sought.is_empty() => None,
            true => {
                Some(Message { body: Mid(sought).emit(self.family, usize::MAX).remove(0), ..message.clone() })
            }
            false => Some(message.clone()),
        })
    }

    /// Asks anew for the destinations behind a lost link. The paper asks for all of them; but every
    /// flood leaves a trail at every node, and nearly all of those are never used.
    pub(super) fn repair_trails(&mut self, now: Time) {
        for (owner, trail) in
            self.trails.take_broken(|link| self.neighborhood.symmetric_sender(link).is_none())
        {
            let is_needed = if self.is_reactive() {
                trail.used_until > now
                    || [&self.remote.associations, &self.remote.bridged]
                        .iter()
                        .any(|set| set.0.any_of(owner).is_some())
            } else {
                self.is_adaptive()
            };
            if is_needed {
                self.discovery.seek(owner);
            }
        }
    }

    /// A gateway replies unasked at every HNA_INTERVAL, so that nodes know which are alive and nearest.
    pub(super) fn is_reactive_gateway(&self) -> bool {
        self.is_reactive()
            && [Kind::HNA, Kind::FOREIGN_HNA, Kind::BRIDGED]
                .iter()
                .any(|&kind| self.advertiser.has_content(kind))
    }

    pub(super) fn send_route(&mut self, now: Time) {
        let Some(sought) = self.discovery.poll(now) else { return };
        let mut hold = self.settings.route_hold_time;
        if self.is_reactive_gateway() {
            hold = hold.max(self.settings.hna.hold);
            self.discovery.reply_by(now + self.settings.hna.interval);
        }
        let deadline = self.route_deadline(now);
        for body in Mid(sought).emit(self.family, self.room()) {
            let message = self.outbox.originate(Kind::ROUTE, FLOOD_TTL, hold, body);
            self.outbox.broadcast_by(deadline, message.into());
        }
    }

    pub(super) fn route_deadline(&mut self, now: Time) -> Time {
        now + jitter(&mut self.rng, ROUTE_JITTER.min(self.settings.max_jitter))
    }
}
