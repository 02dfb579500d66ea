//! Any machines on a virtual clock, with links that a test can cut, delay and listen to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use crate::time::Time;

/// More steps than this at one instant mean that a machine never moves its deadline.
const MAX_STEPS_PER_INSTANT: usize = 100_000;

#[derive(Clone, Debug)]
pub struct Datagram {
    pub from: IpAddr,
    /// `None` broadcasts.
    pub to: Option<IpAddr>,
    pub bytes: Vec<u8>,
}

pub trait Machine {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, to: IpAddr, bytes: Vec<u8>);
    fn handle_timeout(&mut self, now: Time);
    fn poll_timeout(&self) -> Time;
    fn poll_datagram(&mut self) -> Option<Datagram>;
}

/// What one link does to datagrams, in both directions.
#[derive(Clone)]
pub struct Conditions {
    pub loss: f64,
    /// In microseconds.
    pub delay: Range<u64>,
    pub mtu: usize,
}

pub struct Network<M> {
    pub now: Time,
    pub loss: f64,
    /// In microseconds. A wide range reorders.
    pub delay: Range<u64>,
    /// Every datagram sent since this was set.
    pub log: Option<Vec<(Time, Datagram)>>,
    /// For the links that do not go by `loss` and `delay`, by their lower address and then their higher.
    conditions: BTreeMap<(IpAddr, IpAddr), Conditions>,
    rng: Rng,
    machines: Vec<M>,
    deadlines: Vec<Time>,
    owners: BTreeMap<IpAddr, usize>,
    /// Who hears each interface.
    hearers: BTreeMap<IpAddr, BTreeSet<IpAddr>>,
    in_flight: BTreeMap<(Time, u64), (IpAddr, IpAddr, Vec<u8>)>,
    sent: u64,
}

impl<M: Machine> Network<M> {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Time::ZERO,
            loss: 0.0,
            delay: 500..1500,
            log: None,
            conditions: BTreeMap::new(),
            rng: Rng::with_seed(seed),
            machines: Vec::new(),
            deadlines: Vec::new(),
            owners: BTreeMap::new(),
            hearers: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            sent: 0,
        }
    }

    pub fn add(&mut self, machine: M, interfaces: &[IpAddr]) {
        self.owners.extend(interfaces.iter().map(|&interface| (interface, self.machines.len())));
        self.machines.push(machine);
        self.deadlines.push(Time::ZERO);
    }

    pub fn machines(&self) -> &[M] {
        &self.machines
    }

    /// Lets `act` at a machine, then sends what that produced.
    pub fn with<T>(&mut self, index: usize, act: impl FnOnce(&mut M, Time) -> T) -> T {
        let result = act(&mut self.machines[index], self.now);
        while let Some(datagram) = self.machines[index].poll_datagram() {
            self.send(datagram);
        }
        self.deadlines[index] = self.machines[index].poll_timeout();
        result
    }

    pub fn connect_one_way(&mut self, from: IpAddr, to: IpAddr) {
        self.hearers.entry(from).or_default().insert(to);
    }

    pub fn connect(&mut self, a: IpAddr, b: IpAddr) {
        self.connect_one_way(a, b);
        self.connect_one_way(b, a);
    }

    pub fn set_conditions(&mut self, a: IpAddr, b: IpAddr, conditions: Conditions) {
        self.conditions.insert((a.min(b), a.max(b)), conditions);
    }

    pub fn disconnect(&mut self, a: IpAddr, b: IpAddr) {
        self.hearers.entry(a).or_default().remove(&b);
        self.hearers.entry(b).or_default().remove(&a);
    }

    pub fn send(&mut self, datagram: Datagram) {
        let hearers = self.hearers.get(&datagram.from).into_iter().flatten();
        for &to in hearers.filter(|&&hearer| datagram.to.is_none_or(|to| to == hearer)) {
            let usual = || Conditions { loss: self.loss, delay: self.delay.clone(), mtu: usize::MAX };
            let link = self
                .conditions
                .get(&(datagram.from.min(to), datagram.from.max(to)))
                .cloned()
                .unwrap_or_else(usual);
            if self.rng.f64() >= link.loss && datagram.bytes.len() <= link.mtu {
                self.sent += 1;
                let arrival = self.now + Duration::from_micros(self.rng.u64(link.delay));
                self.in_flight.insert((arrival, self.sent), (datagram.from, to, datagram.bytes.clone()));
            }
        }
        if let Some(log) = &mut self.log {
            log.push((self.now, datagram));
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        let mut steps_at_instant = 0;
        loop {
            let (deadline, index) = self.deadlines.iter().copied().zip(0..).min().unwrap_or((Time::NEVER, 0));
            let arrival = self.in_flight.first_key_value().map_or(Time::NEVER, |(&(time, _), _)| time);
            let next = deadline.min(arrival).max(self.now);
            if next > end {
                break;
            }
            steps_at_instant = if next > self.now { 0 } else { steps_at_instant + 1 };
            assert!(steps_at_instant < MAX_STEPS_PER_INSTANT, "machine {index} spins at {next:?}");
            self.now = next;
            if deadline <= arrival {
                self.with(index, M::handle_timeout);
            } else if let Some((_, (from, to, bytes))) = self.in_flight.pop_first() {
                self.with(self.owners[&to], |machine, now| machine.handle_datagram(now, from, to, bytes));
            }
        }
        self.now = end;
    }
}
