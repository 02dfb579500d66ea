//! One shared channel, after 802.11's DCF with DSSS timings: carrier sense, backoff, collisions and
//! unicast retries. There is no RTS/CTS and no fading, and an ACK is never lost.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fastrand::Rng;

use super::Radio;
use super::graph::{Graph, Point, squared_distance};
use super::medium::{Frame, Medium, Payload};
use super::movement::Walker;
use super::traffic::Data;
use crate::time::Time;

const SLOT: Duration = Duration::from_micros(20);
const DIFS: Duration = Duration::from_micros(50);
const PREAMBLE: Duration = Duration::from_micros(192);
/// SIFS, a preamble, and 14 bytes at 1 Mbit/s.
const ACK: Duration = Duration::from_micros(10 + 192 + 112);
/// Of 802.11, IP and UDP.
const HEADERS: usize = 28 + 20 + 8;
const WINDOW_MIN: u32 = 32;
const WINDOW_MAX: u32 = 1024;
/// Of each kind of frame. Control frames go first.
const QUEUE: usize = 50;
/// A frame survives another that is 10 dB weaker. Power falls with the fourth power of distance,
/// so this is the ratio of their squared distances.
const CAPTURE: f64 = 3.163;
/// Positions move in steps of this long.
const SNAPSHOT: Duration = Duration::from_millis(100);

#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// It counts `slots` of a free channel from `since`.
    Backoff { since: Time, slots: u32 },
    /// With everyone who has been sending at the same time.
    Sending(Vec<usize>),
}

#[derive(Default)]
struct Transceiver {
    control: VecDeque<Frame>,
    data: VecDeque<Frame>,
    current: Option<Frame>,
    retries: u32,
    state: State,
    busy_until: Time,
    /// A transmission that broke a silence is not sensed before this.
    unaware_until: Time,
}

pub struct Channel {
    radio: Radio,
    rng: Rng,
    walkers: Vec<Walker>,
    positions: Vec<Point>,
    next_snapshot: Time,
    in_range: Graph,
    in_earshot: Graph,
    transceivers: Vec<Transceiver>,
    sending: Vec<usize>,
    /// One for each transceiver that is not idle.
    events: BinaryHeap<Reverse<(Time, usize)>>,
}

impl Channel {
    pub fn new(nodes: usize, radio: Radio, mut rng: Rng) -> Self {
        Self {
            walkers: (0..nodes).map(|_| Walker::new(rng.fork(), radio.area)).collect(),
            positions: Vec::new(),
            next_snapshot: Time::ZERO,
            in_range: Graph::default(),
            in_earshot: Graph::default(),
            transceivers: (0..nodes).map(|_| Transceiver::default()).collect(),
            sending: Vec::new(),
            events: BinaryHeap::new(),
            radio,
            rng,
        }
    }

    fn move_nodes(&mut self, now: Time) {
        if now < self.next_snapshot {
            return;
        }
        // On the step itself, so that every protocol meets the same positions.
        let step = Time::ZERO + SNAPSHOT * ((now - Time::ZERO).as_millis() / SNAPSHOT.as_millis()) as u32;
        let Radio { area, ref movement, .. } = self.radio;
        let positions = self.walkers.iter_mut().map(|walker| walker.position(step, area, movement)).collect();
        self.next_snapshot = if *movement.speed.end() > 0.0 { step + SNAPSHOT } else { Time::NEVER };
        self.place(positions);
    }

    fn place(&mut self, positions: Vec<Point>) {
        self.in_range = Graph::within_range(&positions, self.radio.range);
        self.in_earshot = Graph::within_range(&positions, self.radio.carrier_sense_range);
        self.positions = positions;
    }

    fn contend(&mut self, now: Time, node: usize) {
        let it = &mut self.transceivers[node];
        if it.current.is_none() {
            (it.current, it.retries) = (it.control.pop_front().or_else(|| it.data.pop_front()), 0);
        }
        it.state = State::Idle;
        if it.current.is_some() {
            // A frame that finds the channel free for DIFS goes at once.
            let (since, slots) = match it.busy_until + DIFS {
                free if free <= now || now < it.unaware_until => (now, 0),
                free => (free, self.rng.u32(..(WINDOW_MIN << it.retries.min(5)).min(WINDOW_MAX))),
            };
            it.state = State::Backoff { since, slots };
            self.events.push(Reverse((since + SLOT * slots, node)));
        }
    }

    /// Everyone who senses `sender` waits, but for those who are within a slot of sending themselves.
    fn occupy(&mut self, now: Time, sender: usize, until: Time) {
        for &node in self.in_earshot.neighbors[sender].iter().chain([&sender]) {
            let it = &mut self.transceivers[node];
            if it.busy_until + DIFS <= now {
                it.unaware_until = now + SLOT;
            }
            it.busy_until = it.busy_until.max(until);
            if let State::Backoff { since, slots } = &mut it.state
                && *since + SLOT * *slots >= now + SLOT
            {
                *slots -= ((now - *since).as_micros() / SLOT.as_micros()) as u32;
                *since = it.busy_until + DIFS;
            }
        }
    }

    fn transmit(&mut self, now: Time, node: usize) {
        let Some(frame) = &self.transceivers[node].current else { return };
        let bits = (frame.size + HEADERS) as u64 * 8;
        let end = now + PREAMBLE + Duration::from_nanos(bits * 1_000_000_000 / self.radio.bit_rate);
        let reserved = if frame.to.is_some() { end + ACK } else { end };
        for &other in &self.sending {
            if let State::Sending(rivals) = &mut self.transceivers[other].state {
                rivals.push(node);
            }
        }
        self.transceivers[node].state = State::Sending(self.sending.clone());
        self.sending.push(node);
        self.occupy(now, node, reserved);
        self.events.push(Reverse((end, node)));
    }

    fn finish(
        &mut self,
        now: Time,
        node: usize,
        rivals: &[usize],
        hearers: &mut Vec<usize>,
    ) -> Option<Frame> {
        self.sending.retain(|&other| other != node);
        let to = self.transceivers[node].current.as_ref()?.to;
        let distance = |a: usize, b: usize| squared_distance(self.positions[a], self.positions[b]);
        let gets_it = |&hearer: &usize| {
            let harmless_beyond =
                (distance(node, hearer) * CAPTURE).min(self.radio.carrier_sense_range.powi(2));
            to.is_none_or(|to| to == hearer)
                && rivals.iter().all(|&rival| distance(rival, hearer) > harmless_beyond)
        };
        hearers.extend(self.in_range.neighbors[node].iter().copied().filter(gets_it));
        if let Some(receiver) = to.filter(|_| !hearers.is_empty()) {
            self.occupy(now, receiver, now + ACK);
        }
        let it = &mut self.transceivers[node];
        let tries_again = to.is_some() && hearers.is_empty() && it.retries < self.radio.retries;
        it.retries += 1;
        let frame = it.current.take_if(|_| !tries_again);
        self.contend(now, node);
        frame
    }
}

impl Medium for Channel {
    fn send(&mut self, now: Time, frame: Frame) -> Result<(), Frame> {
        let (node, it) = (frame.from, &mut self.transceivers[frame.from]);
        let queue = if matches!(frame.payload, Payload::Data(_)) { &mut it.data } else { &mut it.control };
        if queue.len() >= QUEUE {
            return Err(frame);
        }
        queue.push_back(frame);
        if matches!(it.state, State::Idle) {
            self.contend(now, node);
        }
        Ok(())
    }

    fn deadline(&self) -> Time {
        self.events.peek().map_or(Time::NEVER, |&Reverse((time, _))| time)
    }

    fn step(&mut self, now: Time, hearers: &mut Vec<usize>) -> Option<Frame> {
        let Reverse((_, node)) = self.events.pop()?;
        self.move_nodes(now);
        match self.transceivers[node].state {
            State::Backoff { since, slots } if since + SLOT * slots > now => {
                self.events.push(Reverse((since + SLOT * slots, node)))
            }
            State::Backoff { .. } => self.transmit(now, node),
            State::Sending(ref mut rivals) => {
                let rivals = std::mem::take(rivals);
                return self.finish(now, node, &rivals, hearers);
            }
            State::Idle => {}
        }
        None
    }

    fn graph(&mut self, now: Time) -> &Graph {
        self.move_nodes(now);
        &self.in_range
    }

    fn recall(&mut self, from: usize, to: usize) -> Option<Vec<Data>> {
        if !self.radio.link_layer_detection {
            return None;
        }
        let (queue, mut recalled) = (&mut self.transceivers[from].data, Vec::new());
        queue.retain(|frame| match frame.payload {
            Payload::Data(data) if frame.to == Some(to) => {
                recalled.push(data);
                false
            }
            _ => true,
        });
        Some(recalled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::{Packet, Sequence};
    use crate::testing::seconds;

    /// Nodes on a line, each of `senders` sending one frame. At time zero they back off first.
    /// Returns who got each, in the senders' order.
    fn outcome(places: &[f64], senders: &[(usize, Option<usize>)], at: Time, seed: u64) -> Vec<Vec<usize>> {
        let radio = Radio { carrier_sense_range: 250.0, ..Radio::default() };
        let mut channel = Channel::new(places.len(), radio, Rng::with_seed(seed));
        channel.place(places.iter().map(|&x| [x, 0.0]).collect());
        channel.next_snapshot = Time::NEVER;
        let mut got = vec![Vec::new(); places.len()];
        for &(from, to) in senders {
            let payload = Payload::Control(Packet { sequence: Sequence(0), messages: Vec::new() });
            assert!(channel.send(at, Frame { from, to, size: 200, payload }).is_ok());
            if channel.deadline() == at {
                channel.step(at, &mut Vec::new());
            }
        }
        while channel.deadline() < Time::NEVER {
            let mut hearers = Vec::new();
            if let Some(frame) = channel.step(channel.deadline(), &mut hearers) {
                got[frame.from] = hearers;
            }
        }
        senders.iter().map(|&(from, _)| got[from].clone()).collect()
    }

    #[test]
    fn frames_that_find_the_channel_free_at_the_same_instant_collide() {
        let (places, senders) = ([0.0, 100.0, 200.0], [(0, None), (2, None)]);
        assert_eq!(outcome(&places, &senders, seconds(1), 1), [[0; 0]; 2]);
    }

    fn both_arrive(places: &[f64], to: Option<usize>) -> usize {
        let is_whole = |got: Vec<Vec<usize>>| got.iter().all(|hearers| hearers.contains(&1));
        (0..200).filter(|&seed| is_whole(outcome(places, &[(0, to), (2, to)], Time::ZERO, seed))).count()
    }

    #[test]
    fn senders_that_sense_each_other_collide_only_within_one_slot() {
        let arrivals = both_arrive(&[0.0, 100.0, 200.0], None);
        assert!((185..200).contains(&arrivals));
        expect_test::expect!["195"].assert_eq(&arrivals.to_string());
    }

    #[test]
    fn hidden_senders_lose_their_broadcasts_and_save_their_unicasts_by_retrying() {
        assert_eq!(both_arrive(&[0.0, 200.0, 400.0], None), 0);
        let arrivals = both_arrive(&[0.0, 200.0, 400.0], Some(1));
        assert!(arrivals > 190);
        expect_test::expect!["200"].assert_eq(&arrivals.to_string());
    }

    #[test]
    fn a_much_nearer_sender_is_heard_over_a_hidden_one_and_none_is_heard_out_of_range() {
        assert_eq!(outcome(&[0.0, 50.0, 290.0], &[(0, None), (2, None)], Time::ZERO, 1), [vec![1], vec![]]);
        assert_eq!(outcome(&[0.0, 251.0], &[(0, Some(1))], Time::ZERO, 1), [[0; 0]]);
    }
}
