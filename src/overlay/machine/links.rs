//! Probes every link, and tells the layer above when one comes, goes or changes its cost.

use std::net::{IpAddr, SocketAddr};

use super::{Event, LinkDownReason, Overlay};
use crate::overlay::control::{Control, MAX_ENDPOINTS, Probe};
use crate::overlay::frame::{Kind, OVERHEAD};
use crate::overlay::link::Link;
use crate::overlay::tuning::{ASK_ADDRESS_EVERY, LAST_RESORT_FOR};
use crate::overlay::{Endpoint, Via};
use crate::time::Time;
use crate::trust::NodeId;

impl Overlay {
    /// The first data in a while has gone to or through `id`.
    pub fn handle_traffic(&mut self, now: Time, id: NodeId) {
        self.change_link(now, id, |link| link.on_data(now));
        self.try_punching(now, id);
    }

    /// A send to `remote` failed, or ICMP says that it did.
    pub fn handle_send_error(&mut self, now: Time, remote: SocketAddr) {
        let links = self.peers.values_mut().filter_map(|peer| peer.link.as_mut());
        links
            .filter(|link| link.endpoint.remote == remote && !link.endpoint.is_tcp)
            .for_each(|link| link.liveness.on_error(now));
    }

    /// The host's interfaces, addresses or routes have changed, or it has been asleep.
    pub fn handle_network_change(&mut self, now: Time, own_addresses: Vec<SocketAddr>) {
        let is_gone = |local: &mut IpAddr| !own_addresses.iter().any(|own| own.ip() == *local);
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            self.change_link(now, id, |link| {
                link.endpoint.local.take_if(is_gone);
                link.liveness.probe_soon(now);
            });
        }
        if std::mem::replace(&mut self.own_addresses, own_addresses) != self.own_addresses {
            self.peers.values_mut().for_each(|peer| peer.punch.forgive());
        }
        self.initiator.resend_soon(now);
    }

    /// Makes the shortcut to `id`, if there is one, an OLSR link: nothing else leads there any more.
    pub fn promote_shortcut(&mut self, now: Time, id: NodeId) {
        self.change_link(now, id, |link| {
            if link.is_up() && link.announced.is_none() {
                link.wanted_until = now + LAST_RESORT_FOR;
                link.liveness.probe_soon(now);
            }
        });
    }

    /// Where others might reach us. An address that a NAT made for us is of use only `for_punching`,
    /// unless someone has dialled it.
    pub fn own_endpoints(&self, for_punching: bool) -> Vec<SocketAddr> {
        let links = self
            .peers
            .values()
            .filter_map(|peer| peer.link.as_ref())
            .filter(|link| link.is_up() && !link.endpoint.is_tcp);
        let observed = links.filter(|link| for_punching || link.was_dialled).filter_map(|link| link.observed);
        // A symmetric NAT shows each neighbour another port, and those must not crowd out the LAN's.
        let mut outer: Vec<_> = observed.filter(|endpoint| !self.own_addresses.contains(endpoint)).collect();
        outer.sort();
        outer.dedup();
        let all = outer.into_iter().take(MAX_ENDPOINTS / 4).chain(self.own_addresses.iter().copied());
        all.filter(|endpoint| self.is_routable(endpoint.ip())).take(MAX_ENDPOINTS).collect()
    }

    /// Whether another node's endpoint is worth a datagram.
    pub fn is_usable(&self, endpoint: SocketAddr) -> bool {
        let has_family = self
            .own_addresses
            .iter()
            .any(|own| own.is_ipv4() == endpoint.is_ipv4() && self.is_routable(own.ip()));
        has_family
            && endpoint.port() != 0
            && self.is_routable(endpoint.ip())
            && !self.own_addresses.contains(&endpoint)
    }

    /// The mesh's own addresses are no way to the mesh.
    fn is_routable(&self, address: IpAddr) -> bool {
        let is_local = match address {
            IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
            IpAddr::V6(address) => address.is_unicast_link_local() || address.to_ipv4_mapped().is_some(),
        };
        let is_in_mesh =
            self.local.identity.certificate.claims.addresses.iter().any(|subnet| subnet.contains(address));
        !(is_local
            || is_in_mesh
            || address.is_loopback()
            || address.is_multicast()
            || address.is_unspecified())
    }

    pub(super) fn handle_probe(&mut self, now: Time, id: NodeId, from: Endpoint, probe: Probe) {
        self.send_to(
            id,
            Via::Direct(from),
            &Control::Reply(probe.number, probe.asks_address.then_some(from.remote)),
        );
        // The peer is trying UDP again. Our own try is numbered, so that it draws a reply and no further try.
        if probe.number == 0 && self.link(id).is_some_and(|link| link.endpoint.is_tcp && !from.is_tcp) {
            let wants_link = self.link(id).is_some_and(|link| now < link.wanted_until);
            self.send_to(
                id,
                Via::Direct(from),
                &Control::Probe(Probe { number: u32::MAX, wants_link, ..Probe::default() }),
            );
        }
        if probe.is_lapsing && self.link(id).is_none() {
            return;
        }
        self.hear(now, id, from);
        // Number zero is sent to many endpoints at once, by a node that has no link yet.
        if probe.number != 0 {
            self.change_link(now, id, |link| link.wanted_by_peer = probe.wants_link);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        now: Time,
        id: NodeId,
        from: Endpoint,
        number: u32,
        observed: Option<SocketAddr>,
    ) {
        if !self.link(id).is_some_and(|link| link.is_up()) && number == 0 {
            self.hear(now, id, from);
        }
        self.change_link(now, id, |link| {
            link.on_reply(now, from, number);
            link.observed = observed.or(link.observed);
        });
    }

    /// A peer that is heard directly gets a link, which is up once a probe of ours is answered.
    pub(super) fn hear(&mut self, now: Time, id: NodeId, from: Endpoint) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.link.get_or_insert_with(|| Link::new(now, from));
        }
        self.change_link(now, id, |link| link.on_heard(now, from));
    }

    pub(super) fn probe_links(&mut self, now: Time) {
        let due = self
            .peers
            .iter()
            .filter(|(_, peer)| peer.link.as_ref().is_some_and(|link| link.deadline() <= now));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.note_traffic(now, id);
            while let Some(Some(((probe, size), endpoint))) =
                self.change_link(now, id, |link| Some((link.poll_probe(now)?, link.endpoint)))
            {
                let mut payload = Control::Probe(probe).emit();
                payload.resize(payload.len().max(size.saturating_sub(OVERHEAD)), 0);
                let frame = self.peers[&id].session.seal_to_vec(Kind::Control, &payload);
                self.counters.count_failure(frame.map(|frame| self.local.send(Via::Direct(endpoint), frame)));
                if endpoint.is_tcp && probe.number.is_multiple_of(ASK_ADDRESS_EVERY / 2) {
                    self.send_to(id, Via::Direct(endpoint.remote.into()), &Control::Probe(Probe::default()));
                }
            }
        }
    }

    /// Asks the session what the packet threads have done with it since last time.
    pub(super) fn note_traffic(&mut self, now: Time, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let is_busy = peer.link.as_ref().is_some_and(|link| link.is_up() && link.liveness.is_busy(now));
        let (has_sent, has_received) = peer.session.take_traffic(!is_busy);
        if let Some(link) = peer.link.as_mut().filter(|_| has_received) {
            link.on_data_received(now);
        }
        if has_sent {
            self.handle_traffic(now, id);
        }
    }

    /// Every change to a link goes through here, so that its consequences are drawn.
    pub(super) fn change_link<T>(
        &mut self,
        now: Time,
        id: NodeId,
        change: impl FnOnce(&mut Link) -> T,
    ) -> Option<T> {
        let peer = self.peers.get_mut(&id)?;
        let (certificate, link) = (peer.session.terms.peer.clone(), peer.link.as_mut()?);
        let (before, endpoint) = (link.state(), link.endpoint);
        let result = change(link);
        let cost = (link.is_up() && link.is_wanted(now)).then(|| link.quality.cost());
        match (std::mem::replace(&mut link.announced, cost), cost) {
            (None, Some(cost)) => {
                self.events.extend([Event::LinkUp(certificate, link.endpoint), Event::LinkCost(id, cost)])
            }
            (Some(_), None) => self.events.push_back(Event::LinkDown(
                certificate,
                if link.is_up() { LinkDownReason::Unwanted } else { LinkDownReason::Silence },
            )),
            (Some(old), Some(new)) if old != new => self.events.push_back(Event::LinkCost(id, new)),
            (Some(_), Some(_))
                if endpoint.remote != link.endpoint.remote || endpoint.is_tcp != link.endpoint.is_tcp =>
            {
                self.events.push_back(Event::LinkMoved(certificate, link.endpoint));
            }
            _ => {}
        }
        self.changed |= link.state() != before;
        Some(result)
    }
}
