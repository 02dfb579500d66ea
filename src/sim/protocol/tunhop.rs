//! The router that ships, with its forwarding table and the packets that wait for a route.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::keyring::Keyring;
use super::pacer::Pacer;
use super::station::{Output, Station};
use crate::forward::Held;
use crate::olsr::{LinkId, Refusal, Router};
use crate::sim::addressing::{address_of, id_of, node_at};
use crate::sim::frame::{DataPacket, Frame, Payload};
use crate::sim::report::Loss;
use crate::time::Time;

/// The router's cost of a perfect link, which is what an agent measures on a LAN.
const PERFECT_COST: f64 = 2000.0;
/// The entry in `next_hops` for a destination that has no route.
const NO_ROUTE: u16 = u16::MAX;

/// A router, wrapped so that it speaks in node numbers and frames.
pub struct Tunhop {
    node: usize,
    router: Router,
    /// The keys that a signing router verifies by.
    keyring: Option<Rc<RefCell<Keyring>>>,
    /// The packets that wait for a route which is being sought on demand.
    held: Held<DataPacket>,
    pacer: Pacer,
    /// The next hop to each destination. An entry has two bytes, since thousands of whole tables would not
    /// fit.
    next_hops: Vec<u16>,
    /// Whether the routes may have changed since `next_hops` was filled. It is refilled only when it is read.
    is_stale: bool,
}

impl Tunhop {
    /// Makes one of `nodes` stations. A packet waits for an on-demand route for at most `patience`.
    pub fn new(
        node: usize,
        nodes: usize,
        router: Router,
        keyring: Option<Rc<RefCell<Keyring>>>,
        patience: Duration,
    ) -> Self {
        Self {
            node,
            router,
            keyring,
            held: Held::new(patience),
            pacer: Pacer::default(),
            next_hops: vec![NO_ROUTE; nodes],
            is_stale: false,
        }
    }

    /// Tells the router of a link, as the overlay does in an agent. A perfect link has a `cost` of 1.
    pub fn handle_link_up(&mut self, now: Time, neighbor: usize, cost: f64) {
        self.router.handle_link_up(now, address_of(self.node), address_of(neighbor));
        self.router.set_link_cost(now, address_of(neighbor), (cost * PERFECT_COST) as u32);
    }

    /// Sends a data packet on. As in the papers, only on-demand routing lets one wait for a route.
    fn route(&mut self, now: Time, packet: DataPacket, output: &mut Output) {
        let destination = address_of(packet.destination);
        if let Some(next_hop) = self.next_hop(now, packet.destination) {
            self.router.handle_traffic(now, destination);
            return output.forward(self.node, next_hop, packet, 0);
        }
        if !self.router.is_reactive() {
            return output.lose([packet], Loss::NoRoute);
        }
        let admission = self.held.push(now, id_of(packet.destination), packet.size, || packet.clone());
        if admission.should_ask {
            self.router.request_route(destination);
        }
        output.lose(admission.outcome.err().map(|_| packet), Loss::QueueFull);
    }

    /// Passes on what the router has to send, and the held packets whose wait has ended.
    fn settle(&mut self, now: Time, output: &mut Output) {
        while let Some(transmit) = self.router.poll_transmit() {
            let size = transmit.envelope.size();
            let payload = Payload::Olsr(transmit.envelope);
            output.frames.push(Frame { from: self.node, to: transmit.to.map(node_at), size, payload });
        }
        let have_routes_changed = self.router.poll_changes().routes;
        self.is_stale |= have_routes_changed;
        if have_routes_changed || self.held.deadline() <= now {
            for waiting in self.held.take_all() {
                if self.next_hop(now, waiting.packet.destination).is_some() {
                    self.pacer.extend([waiting.packet]);
                } else if now >= waiting.until {
                    output.lose([waiting.packet], Loss::NoRoute);
                } else {
                    self.held.put_back(waiting);
                }
            }
        }
        if let Some(packet) = self.pacer.poll(now) {
            self.route(now, packet, output);
        }
    }
}

impl Station for Tunhop {
    fn handle_data(&mut self, now: Time, _: Option<usize>, packet: DataPacket, output: &mut Output) {
        if packet.destination == self.node {
            output.arrived.push(packet);
        } else {
            self.route(now, packet, output);
        }
    }

    fn handle_control(&mut self, now: Time, from: usize, payload: &Payload, output: &mut Output) {
        let Payload::Olsr(envelope) = payload else { return };
        let link = LinkId { local: address_of(self.node), remote: address_of(from) };
        let outcome = match &self.keyring {
            Some(keyring) => {
                self.router.handle_signed(now, link.remote, envelope, &mut *keyring.borrow_mut())
            }
            None => self.router.handle_envelope(now, link, envelope).map_err(Refusal::from),
        };
        outcome.expect("routers send only what they can read");
        assert!(!self.router.take_refusals().contains(&Refusal::Forged), "routers sign only what they send");
        self.settle(now, output);
    }

    fn handle_link_failure(
        &mut self,
        now: Time,
        neighbor: usize,
        packets: Vec<DataPacket>,
        output: &mut Output,
    ) {
        self.router.handle_link_down(now, address_of(self.node), address_of(neighbor));
        self.settle(now, output);
        for packet in packets {
            self.route(now, packet, output);
        }
    }

    fn handle_timeout(&mut self, now: Time, output: &mut Output) {
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
        self.settle(now, output);
    }

    fn poll_timeout(&self) -> Time {
        self.router.poll_timeout().min(self.held.deadline()).min(self.pacer.deadline())
    }

    fn next_hop(&mut self, _: Time, destination: usize) -> Option<usize> {
        if std::mem::take(&mut self.is_stale) {
            self.next_hops.fill(NO_ROUTE);
            for (host, route) in self.router.routes().hosts {
                self.next_hops[node_at(host)] = node_at(route.link.remote) as u16;
            }
        }
        Some(self.next_hops[destination]).filter(|&next_hop| next_hop != NO_ROUTE).map(usize::from)
    }

    fn table_entries(&self) -> usize {
        self.router.remote_entries()
    }

    fn router(&self) -> Option<&Router> {
        Some(&self.router)
    }
}
