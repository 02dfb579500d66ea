//! One simulated node: its router, its forwarding table, and the packets that wait for a route.

use std::time::Duration;

use super::addressing::{address_of, id_of, node_at};
use super::medium::{DataPacket, Frame, Payload};
use super::report::Loss;
use crate::forward::Held;
use crate::olsr::Router;
use crate::olsr::wire::{Family, Packet};
use crate::time::Time;

/// The router's cost of a perfect link, which is what an agent measures on a LAN.
const PERFECT_COST: f64 = 2000.0;
/// The entry in `Station::next_hops` for a destination that has no route.
const NO_ROUTE: u16 = u16::MAX;

/// A router, wrapped so that it speaks in node numbers and frames.
pub struct Station {
    node: usize,
    router: Router,
    /// The packets that wait for a route which is being sought on demand.
    held: Held<DataPacket>,
    /// The next hop to each destination. An entry has two bytes, since thousands of whole tables would not
    /// fit.
    next_hops: Vec<u16>,
    /// Whether the routes may have changed since `next_hops` was filled. It is refilled only when it is read.
    is_stale: bool,
}

/// What a station does with a data packet.
pub enum Forwarding {
    /// The packet goes to this neighbour.
    Via(usize),
    /// The station keeps the packet while it seeks a route.
    Held,
    Dropped(Loss),
}

/// The held packets whose wait has ended.
#[derive(Default)]
pub struct Released {
    /// The packets that have a route now, oldest first.
    pub routable: Vec<DataPacket>,
    /// The number of packets that waited in vain.
    pub expired: usize,
}

impl Station {
    /// Makes one of `nodes` stations. A packet waits for an on-demand route for at most `patience`.
    pub fn new(node: usize, router: Router, nodes: usize, patience: Duration) -> Self {
        Self { node, router, held: Held::new(patience), next_hops: vec![NO_ROUTE; nodes], is_stale: false }
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    /// Tells the router of a link, as the overlay does in an agent. A perfect link has a `cost` of 1.
    pub fn handle_link_up(&mut self, now: Time, neighbor: usize, cost: f64) {
        self.router.handle_link_up(now, address_of(self.node), address_of(neighbor));
        self.router.set_link_cost(now, address_of(neighbor), (cost * PERFECT_COST) as u32);
    }

    pub fn handle_link_down(&mut self, now: Time, neighbor: usize) {
        self.router.handle_link_down(now, address_of(self.node), address_of(neighbor));
    }

    pub fn handle_control(&mut self, now: Time, sender: usize, packet: &Packet) {
        let outcome = self.router.handle_parsed(now, address_of(self.node), address_of(sender), packet);
        outcome.expect("routers send only what they can read");
    }

    /// Runs the router's timers, if one is due.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
    }

    /// Decides what to do with a data packet. As in the papers, only on-demand routing lets one wait for a
    /// route.
    pub fn route(&mut self, now: Time, packet: DataPacket) -> Forwarding {
        let destination = address_of(packet.destination);
        if let Some(next_hop) = self.next_hop(packet.destination) {
            self.router.handle_traffic(now, destination);
            return Forwarding::Via(next_hop);
        }
        if !self.router.is_reactive() {
            return Forwarding::Dropped(Loss::NoRoute);
        }
        let Ok(should_ask) = self.held.push(now, id_of(packet.destination), packet.size, || packet) else {
            return Forwarding::Dropped(Loss::QueueFull);
        };
        if should_ask {
            self.router.request_route(destination);
        }
        Forwarding::Held
    }

    /// Returns the router's next control frame.
    pub fn poll_transmit(&mut self) -> Option<Frame> {
        let transmit = self.router.poll_transmit()?;
        let packet =
            Packet::parse(Family::V4, &transmit.packet).expect("routers send only what they can read");
        Some(Frame {
            from: self.node,
            to: transmit.to.map(node_at),
            size: transmit.packet.len(),
            payload: Payload::Control(packet),
        })
    }

    /// Takes note of changed routes, and returns the held packets whose wait has ended.
    pub fn poll_released(&mut self, now: Time) -> Released {
        let have_routes_changed = self.router.poll_changes().routes;
        self.is_stale |= have_routes_changed;
        let mut released = Released::default();
        if !have_routes_changed && now < self.held.deadline() {
            return released;
        }
        for waiting in self.held.take_all() {
            if self.next_hop(waiting.packet.destination).is_some() {
                released.routable.push(waiting.packet);
            } else if now >= waiting.until {
                released.expired += 1;
            } else {
                self.held.put_back(waiting);
            }
        }
        released
    }

    pub fn poll_timeout(&self) -> Time {
        self.router.poll_timeout().min(self.held.deadline())
    }

    pub fn next_hop(&mut self, destination: usize) -> Option<usize> {
        if self.is_stale {
            self.refill_next_hops();
        }
        match self.next_hops[destination] {
            NO_ROUTE => None,
            next_hop => Some(next_hop.into()),
        }
    }

    fn refill_next_hops(&mut self) {
        self.is_stale = false;
        self.next_hops.fill(NO_ROUTE);
        for (host, route) in self.router.routes().hosts {
            self.next_hops[node_at(host)] = node_at(route.link.remote) as u16;
        }
    }
}
