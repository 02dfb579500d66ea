//! The event loop, which jumps from one deadline to the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::audit::Audit;
use super::links::Links;
use super::medium::{Frame, Medium, Payload};
use super::radio::Channel;
use super::report::Tally;
use super::station::{Station, address, number};
use super::traffic::Traffic;
use super::{Scenario, Setting};
use crate::olsr::wire::{Family, Packet};
use crate::olsr::{self, Router};
use crate::time::Time;

/// The router's cost of a perfect link: what an agent measures on a LAN.
const PERFECT_COST: f64 = 2000.0;

pub struct World {
    pub(super) scenario: Scenario,
    pub(super) now: Time,
    pub(super) stations: Vec<Station>,
    pub(super) medium: Box<dyn Medium>,
    pub(super) traffic: Traffic,
    pub(super) audit: Audit,
    pub(super) tally: Tally,
    wakes: BinaryHeap<Reverse<(Time, usize)>>,
}

impl World {
    pub fn new(scenario: Scenario, seed: u64) -> Self {
        // Each part draws from its own stream, so that protocols are compared on the same movement and flows.
        let mut rng = Rng::with_seed(seed);
        let (nodes, for_medium, for_traffic) = (scenario.nodes, rng.fork(), rng.fork());
        let (medium, links): (Box<dyn Medium>, _) = match &scenario.setting {
            Setting::Links(links) => (Box::new(Links::new(nodes, links, for_medium)), Some(links.clone())),
            Setting::Radio(radio) => (Box::new(Channel::new(nodes, radio.clone(), for_medium)), None),
        };
        let routing = olsr::Settings { has_link_layer: links.is_some(), ..scenario.routing.clone() };
        let station = |node| {
            let start = Time::ZERO + scenario.start_within.mul_f64(rng.f64());
            Station::new(Router::new(start, address(node), &[], routing.clone(), rng.u64(..)), &scenario)
        };
        let mut world = Self {
            now: Time::ZERO,
            stations: (0..nodes).map(station).collect(),
            medium,
            traffic: Traffic::new(&scenario, for_traffic),
            audit: Audit::new(),
            tally: Tally::default(),
            wakes: BinaryHeap::new(),
            scenario,
        };
        // As the overlay does for an agent.
        for link in links.into_iter().flatten() {
            for [node, other] in [link.ends, [link.ends[1], link.ends[0]]] {
                let router = &mut world.stations[node].router;
                router.handle_link_up(Time::ZERO, address(node), address(other));
                router.set_link_cost(Time::ZERO, address(other), (link.cost * PERFECT_COST) as u32);
            }
        }
        (0..nodes).for_each(|node| world.settle(node));
        world
    }

    /// Runs to the end, and tells `progress` of each simulated second.
    pub fn run(&mut self, mut progress: impl FnMut(u64)) {
        let duration = self.scenario.duration;
        for second in 1..=duration.as_secs_f64().ceil() as u64 {
            self.run_until(Time::ZERO + duration.min(std::time::Duration::from_secs(second)));
            progress(second);
        }
    }

    fn run_until(&mut self, end: Time) {
        let mut hearers = Vec::new();
        loop {
            let wake = self.wakes.peek().map_or(Time::NEVER, |&Reverse((time, _))| time);
            let (medium, traffic) = (self.medium.deadline(), self.traffic.deadline());
            let next = wake.min(medium).min(traffic).min(self.audit.deadline);
            if next >= end {
                return self.now = end;
            }
            self.now = self.now.max(next);
            if next == medium {
                hearers.clear();
                if let Some(frame) = self.medium.step(self.now, &mut hearers) {
                    self.arrive(frame, &hearers);
                }
            } else if next == wake {
                self.wake();
            } else if next == traffic {
                self.emit();
            } else {
                self.watch_convergence();
            }
        }
    }

    fn wake(&mut self) {
        let Some(Reverse((time, node))) = self.wakes.pop() else { return };
        let station = &mut self.stations[node];
        if station.wake_at == time {
            station.wake_at = Time::NEVER;
            if station.router.poll_timeout() <= self.now {
                station.router.handle_timeout(self.now);
            }
            self.settle(node);
        }
    }

    fn arrive(&mut self, frame: Frame, hearers: &[usize]) {
        match (frame.payload, frame.to) {
            (Payload::Control(packet), _) => {
                for &node in hearers {
                    let router = &mut self.stations[node].router;
                    let outcome = router.handle_parsed(self.now, address(node), address(frame.from), &packet);
                    outcome.expect("routers send only what they can read");
                    self.settle(node);
                }
            }
            (Payload::Data(data), Some(to)) if hearers.is_empty() => self.salvage(frame.from, to, data),
            (Payload::Data(data), _) => hearers.iter().for_each(|&node| self.receive(node, data)),
        }
    }

    /// Carries out what a node's router has decided.
    pub(super) fn settle(&mut self, node: usize) {
        while let Some(olsr::Transmit { to, packet: bytes, .. }) = self.stations[node].router.poll_transmit()
        {
            let packet = Packet::parse(Family::V4, &bytes).expect("routers send only what they can read");
            self.tally.count_control(self.now, &self.scenario, &packet, bytes.len());
            let frame = Frame {
                from: node,
                to: to.map(number),
                size: bytes.len(),
                payload: Payload::Control(packet),
            };
            // A full queue loses it, as a collision would.
            self.medium.send(self.now, frame).ok();
        }
        let station = &mut self.stations[node];
        if station.poll_changed() || station.held.deadline() <= self.now {
            self.release_held(node);
        }
        let station = &mut self.stations[node];
        let deadline = station.router.poll_timeout().min(station.held.deadline()).max(self.now);
        if deadline < station.wake_at {
            station.wake_at = deadline;
            self.wakes.push(Reverse((deadline, node)));
        }
    }
}
