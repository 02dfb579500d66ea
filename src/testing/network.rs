//! Runs any state machines on a virtual clock, over links that a test can cut, delay and listen to.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::Traffic;
use super::deadlines::Deadlines;
use super::overload::{Backlog, Overload};
use crate::time::Time;

/// More steps than this at one instant mean that a machine never moves its deadline.
const MAX_STEPS_PER_INSTANT: usize = 100_000;
/// The one-way delay of a link, in microseconds, unless a test sets another.
const DEFAULT_DELAY: Range<u64> = 500..1500;

/// A datagram as a machine sends it.
#[derive(Clone, Debug)]
pub struct Datagram {
    pub from: IpAddr,
    /// The receiving interface, or `None` for a broadcast.
    pub to: Option<IpAddr>,
    pub bytes: Vec<u8>,
}

/// A state machine that a [`Network`] can run.
pub trait Machine {
    fn handle_datagram(&mut self, now: Time, from: IpAddr, to: IpAddr, bytes: Vec<u8>);
    fn handle_timeout(&mut self, now: Time);
    fn poll_timeout(&self) -> Time;
    fn poll_datagram(&mut self) -> Option<Datagram>;

    /// Is told how long the next datagram has waited for the processor, as a socket's timestamp tells.
    fn handle_wait(&mut self, _waited: Duration) {}
}

/// What one link does to datagrams, in both directions.
#[derive(Clone)]
pub struct Conditions {
    /// The probability that a datagram is lost.
    pub loss: f64,
    /// The range of the one-way delay, in microseconds.
    pub delay: Range<u64>,
    /// The link drops any datagram that is longer than this.
    pub mtu: usize,
}

/// One copy of a datagram on its way to one interface. Copies sort by arrival, and then in the order sent.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct InFlight {
    arrival: Time,
    sequence: u64,
    from: IpAddr,
    to: IpAddr,
    bytes: Vec<u8>,
    /// If the copy is waiting for its receiver's processor, this is how long it will have done so.
    waited: Option<Duration>,
}

/// A simulated network of machines. Its seed decides every loss and delay.
pub struct Network<M> {
    pub now: Time,
    /// The probability of loss on links that have no conditions of their own.
    pub loss: f64,
    /// The one-way delay of those links, in microseconds. A wide range reorders datagrams.
    pub delay: Range<u64>,
    pub overload: Overload,
    /// While this is `Some`, it collects every datagram that is sent.
    pub log: Option<Vec<(Time, Datagram)>>,
    /// The links that have conditions of their own, by [`link_key`].
    conditions: BTreeMap<(IpAddr, IpAddr), Conditions>,
    rng: Rng,
    machines: Vec<M>,
    deadlines: Deadlines,
    backlogs: Vec<Backlog>,
    /// The index of the machine that has each interface.
    owners: FxHashMap<IpAddr, usize>,
    /// The interfaces that receive what each interface sends.
    receivers: FxHashMap<IpAddr, BTreeSet<IpAddr>>,
    in_flight: BinaryHeap<Reverse<InFlight>>,
    last_sequence: u64,
    traffic: Traffic,
}

impl<M: Machine> Network<M> {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Time::ZERO,
            loss: 0.0,
            delay: DEFAULT_DELAY,
            overload: Overload::default(),
            log: None,
            conditions: BTreeMap::new(),
            rng: Rng::with_seed(seed),
            machines: Vec::new(),
            deadlines: Deadlines::default(),
            backlogs: Vec::new(),
            owners: FxHashMap::default(),
            receivers: FxHashMap::default(),
            in_flight: BinaryHeap::new(),
            last_sequence: 0,
            traffic: Traffic::default(),
        }
    }

    /// Adds a machine under the next index. Its first timeout is due at once.
    pub fn add(&mut self, machine: M, interfaces: &[IpAddr]) {
        for &interface in interfaces {
            self.owners.insert(interface, self.machines.len());
        }
        self.machines.push(machine);
        self.deadlines.push(Time::ZERO);
        self.backlogs.push(Backlog::default());
    }

    pub fn machines(&self) -> &[M] {
        &self.machines
    }

    /// Returns a summary of every datagram sent so far, including the lost ones.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// Calls `act` on one machine, and then sends what that produced.
    pub fn with<T>(&mut self, index: usize, act: impl FnOnce(&mut M, Time) -> T) -> T {
        let result = act(&mut self.machines[index], self.now);
        while let Some(datagram) = self.machines[index].poll_datagram() {
            self.send(datagram);
        }
        self.deadlines.set(index, self.overload.wake_time(index, self.machines[index].poll_timeout()));
        result
    }

    pub fn connect_one_way(&mut self, from: IpAddr, to: IpAddr) {
        self.receivers.entry(from).or_default().insert(to);
    }

    pub fn connect(&mut self, a: IpAddr, b: IpAddr) {
        self.connect_one_way(a, b);
        self.connect_one_way(b, a);
    }

    pub fn set_conditions(&mut self, a: IpAddr, b: IpAddr, conditions: Conditions) {
        self.conditions.insert(link_key(a, b), conditions);
    }

    /// Cuts a link silently. Datagrams that are already on it still arrive.
    pub fn disconnect(&mut self, a: IpAddr, b: IpAddr) {
        self.receivers.entry(a).or_default().remove(&b);
        self.receivers.entry(b).or_default().remove(&a);
    }

    /// Sends a datagram over each link that leads from its sender to an interface that it is meant for.
    pub fn send(&mut self, datagram: Datagram) {
        self.traffic.record(self.now, &datagram.bytes);
        if let Some(log) = &mut self.log {
            log.push((self.now, datagram.clone()));
        }
        let Datagram { from, to, bytes } = datagram;
        let Some(receivers) = self.receivers.get(&from) else { return };
        match to {
            Some(to) if receivers.contains(&to) => self.send_on_link(from, to, bytes),
            Some(_) => {}
            None => {
                for to in Vec::from_iter(receivers.iter().copied()) {
                    self.send_on_link(from, to, bytes.clone());
                }
            }
        }
    }

    fn send_on_link(&mut self, from: IpAddr, to: IpAddr, bytes: Vec<u8>) {
        let link = match self.conditions.get(&link_key(from, to)) {
            Some(conditions) => conditions.clone(),
            None => Conditions { loss: self.loss, delay: self.delay.clone(), mtu: usize::MAX },
        };
        if self.rng.f64() < link.loss || bytes.len() > link.mtu {
            return;
        }
        let backlog = &mut self.backlogs[self.owners[&to]];
        let Some(crossed) = self.overload.cross_channel(self.now, bytes.len(), backlog) else { return };
        let arrival = crossed + Duration::from_micros(self.rng.u64(link.delay));
        self.last_sequence += 1;
        let copy = InFlight { arrival, sequence: self.last_sequence, from, to, bytes, waited: None };
        self.in_flight.push(Reverse(copy));
    }

    /// Gives a copy to its receiver, or has it wait for the processor first.
    fn receive(&mut self, copy: InFlight) {
        let InFlight { from, to, .. } = copy;
        let index = self.owners[&to];
        if copy.waited.is_none() && !self.overload.datagram_time.is_zero() {
            let read = self.overload.read_time(self.now, index, &mut self.backlogs[index]);
            let waiting = read.map(|arrival| InFlight { arrival, waited: Some(arrival - self.now), ..copy });
            return self.in_flight.extend(waiting.map(Reverse));
        }
        self.with(index, |machine, now| {
            machine.handle_wait(copy.waited.unwrap_or_default());
            machine.handle_datagram(now, from, to, copy.bytes);
        });
    }

    /// Advances the clock by `span`, jumping from one timeout or arrival to the next.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        let mut steps_at_instant = 0;
        loop {
            let (deadline, index) = self.deadlines.earliest().unwrap_or((Time::NEVER, 0));
            let arrival = self.in_flight.peek().map_or(Time::NEVER, |Reverse(first)| first.arrival);
            let next = deadline.min(arrival).max(self.now);
            if next > end {
                break;
            }
            steps_at_instant = if next > self.now { 0 } else { steps_at_instant + 1 };
            assert!(steps_at_instant < MAX_STEPS_PER_INSTANT, "machine {index} spins at {next:?}");
            self.now = next;
            if deadline <= arrival {
                self.with(index, M::handle_timeout);
            } else if let Some(Reverse(copy)) = self.in_flight.pop() {
                self.receive(copy);
            }
        }
        self.now = end;
    }
}

/// Identifies a link whichever end is named first.
fn link_key(a: IpAddr, b: IpAddr) -> (IpAddr, IpAddr) {
    (a.min(b), a.max(b))
}
