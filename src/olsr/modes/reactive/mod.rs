//! The `reactive` mode, which is MPRDV: no TCs are sent, and routes are found on demand by ROUTE messages.

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use fastrand::Rng;

use super::discovery::{ReverseRouteSet, RouteRequest, Searches};
use super::foreign;
use super::hooks::{ModeSettings, Properties, RoutingMode};
use super::received::{Handling, Received};
use crate::cursor::Malformed;
use crate::olsr::advertiser::Advertiser;
use crate::olsr::bases::RemoteBases;
use crate::olsr::flooding::Urgency;
use crate::olsr::neighborhood::Neighborhood;
use crate::olsr::outbox::Outbox;
use crate::olsr::routes::{Calculation, LinkState, Routes};
use crate::olsr::wire::Kind;
use crate::time::Time;

pub const PROPERTIES: Properties = Properties {
    knows_whole_topology: false,
    finds_routes_on_demand: true,
    uses_metric: false,
    ..Properties::RFC
};

pub(super) fn build(settings: ModeSettings, _rng: &mut Rng) -> Box<dyn RoutingMode> {
    Box::new(Reactive { settings, reverse_routes: ReverseRouteSet::new(), searches: Searches::new() })
}

/// The state of the reactive mode.
struct Reactive {
    settings: ModeSettings,
    /// The route to each node that has lately sent a ROUTE message.
    reverse_routes: ReverseRouteSet,
    searches: Searches,
}

/// Whether this node announces any network. A gateway replies unasked at every HNA_INTERVAL, so that others
/// know which gateways are alive and nearest.
fn is_gateway(advertiser: &Advertiser) -> bool {
    Kind::ANNOUNCEMENTS.into_iter().any(|kind| advertiser.has_content(kind))
}

impl RoutingMode for Reactive {
    fn advertises_link_to(&self, _neighbor: IpAddr) -> bool {
        false
    }

    fn handle_own_networks(&mut self, now: Time, advertiser: &Advertiser) {
        if is_gateway(advertiser) {
            self.searches.reply_by(now);
        }
    }

    fn handle_message(
        &mut self,
        now: Time,
        received: &Received,
        _advertiser: &mut Advertiser,
    ) -> Result<Handling, Malformed> {
        if received.message.kind != Kind::ROUTE {
            return foreign::handle_message(received);
        }
        let request = RouteRequest::read(received)?;
        if self.reverse_routes.record(now, received) {
            self.searches.finish(received.message.originator);
        }
        if received.is_first_copy {
            self.reverse_routes.expect_replies(now, &request.others);
            if request.seeks_us {
                self.searches.reply_by(now);
            }
        }
        Ok(request.into_handling(received.message))
    }

    /// Any TC comes from a node in another mode, where it may tell of a change.
    fn link_list_urgency(&self) -> Urgency {
        Urgency::News
    }

    fn forget_member(&mut self, member: IpAddr) {
        self.reverse_routes.remove(member);
    }

    /// Seeks the gateways and the destinations in use that were behind a lost link. The paper seeks all of
    /// them, but every flood leaves a reverse route at every node, and nearly all of those are never used.
    fn handle_links_changed(&mut self, now: Time, neighborhood: &Neighborhood, remote: &RemoteBases) {
        let broken = self.reverse_routes.take_broken(|link| neighborhood.symmetric_sender(link).is_none());
        for (destination, route) in broken {
            if route.is_in_use(now) || remote.is_gateway(destination) {
                self.searches.start(destination);
            }
        }
    }

    fn take_routes_changed(&mut self) -> bool {
        self.reverse_routes.take_changed()
    }

    fn deadline(&self) -> Time {
        self.reverse_routes.deadline().min(self.searches.deadline())
    }

    fn expire(&mut self, now: Time) {
        self.reverse_routes.expire(now);
    }

    fn send_due(&mut self, now: Time, advertiser: &Advertiser, outbox: &mut Outbox) {
        let Some(message) = self.searches.poll(now) else { return };
        let mut hold = self.settings.route_hold_time;
        if is_gateway(advertiser) {
            hold = hold.max(self.settings.hna.hold);
            self.searches.reply_by(now + self.settings.hna.interval);
        }
        message.flood(now, hold, self.settings.framing, outbox);
    }

    fn routes(&self, state: LinkState) -> Routes {
        let mut table = Calculation::new(state);
        table.add_neighbors();
        for (destination, route) in self.reverse_routes.iter() {
            table.add(destination, table.estimate(*route.link, route.hops));
        }
        table.finish()
    }

    fn request_route(&mut self, destination: IpAddr, neighborhood: &Neighborhood) {
        let has_route =
            self.reverse_routes.get(destination).is_some() || neighborhood.is_symmetric(destination);
        if !has_route {
            self.searches.start(destination);
        }
    }

    fn handle_traffic(&mut self, now: Time, destination: IpAddr) {
        self.reverse_routes.keep_until(destination, now + self.settings.route_hold_time);
    }

    fn entry_count(&self) -> usize {
        self.reverse_routes.count()
    }

    fn refused(&self) -> u64 {
        self.reverse_routes.refused()
    }
}
