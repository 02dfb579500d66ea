//! A medium of one shared radio channel, after 802.11's distributed coordination function (DCF).
//!
//! It has carrier sense, backoff, collisions and unicast retries, with the timings of DSSS. It has no RTS/CTS
//! and no fading, and an ACK is never lost. `placement` knows where the nodes are, and `transceiver` is one
//! node's MAC.

mod placement;
mod transceiver;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;

use self::placement::Placement;
use self::transceiver::{Dropped, Transceiver};
use super::frame::{DataPacket, Frame};
use super::graph::Graph;
use super::medium::Medium;
use super::movement::Walker;
use super::report::Loss;
use super::scenario::Radio;
use crate::time::Time;

const PREAMBLE: Duration = Duration::from_micros(192);
/// The time that an ACK takes: SIFS, a preamble, and 14 bytes at 1 Mbit/s.
const ACK_TIME: Duration = Duration::from_micros(10 + 192 + 112);
/// The bytes that 802.11, IP and UDP add to a payload.
const HEADERS_SIZE: usize = 28 + 20 + 8;
const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// A frame survives another that is 10 dB weaker, which is the capture effect. Power falls with the fourth
/// power of distance, so 10 dB is this ratio of squared distances.
const CAPTURE_RATIO: f64 = 3.163;

/// The channel, and every node's transceiver on it.
pub struct Channel {
    radio: Radio,
    /// The source of the backoffs.
    rng: Rng,
    placement: Placement,
    transceivers: Vec<Transceiver>,
    /// The nodes that are transmitting now.
    on_air: Vec<usize>,
    /// The end of the backoff or transmission of each node that is not idle.
    events: BinaryHeap<Reverse<(Time, usize)>>,
    dropped: Dropped,
}

impl Channel {
    pub fn new(nodes: usize, radio: Radio, mut rng: Rng) -> Self {
        Self {
            placement: Placement::new(nodes, radio.clone(), &mut rng),
            transceivers: (0..nodes).map(|_| Transceiver::default()).collect(),
            on_air: Vec::new(),
            events: BinaryHeap::new(),
            dropped: Dropped::new(),
            radio,
            rng,
        }
    }

    /// Returns each node's walk, which must not have begun.
    pub fn into_walkers(self) -> Vec<Walker> {
        self.placement.into_walkers()
    }

    /// Lets `node` contend for the channel, if it has a frame to send.
    fn contend(&mut self, now: Time, node: usize) {
        if let Some(backoff_end) =
            self.transceivers[node].start_backoff(now, &mut self.rng, &mut self.dropped)
        {
            self.events.push(Reverse((backoff_end, node)));
        }
    }

    /// Makes the channel busy for `sender`, and for all who sense it.
    fn occupy(&mut self, now: Time, sender: usize, until: Time) {
        for &node in self.placement.in_carrier_sense_range().neighbors(sender) {
            self.transceivers[node].sense_carrier(now, until);
        }
        self.transceivers[sender].sense_carrier(now, until);
    }

    fn start_transmission(&mut self, now: Time, node: usize) {
        let Some(frame) = self.transceivers[node].current_frame() else { return };
        let bits = (frame.size + HEADERS_SIZE) as u64 * 8;
        let end = now + PREAMBLE + Duration::from_nanos(bits * NANOS_PER_SECOND / self.radio.bit_rate);
        let reserved_until = if frame.to.is_some() { end + ACK_TIME } else { end };
        for &other in &self.on_air {
            self.transceivers[other].add_interferer(node);
        }
        self.transceivers[node].start_sending(self.on_air.clone());
        self.on_air.push(node);
        self.occupy(now, node, reserved_until);
        self.events.push(Reverse((end, node)));
    }

    /// Works out who received the frame of `node`, and returns the frame unless it is to be sent again.
    fn end_transmission(&mut self, now: Time, node: usize, receivers: &mut Vec<usize>) -> Option<Frame> {
        self.on_air.retain(|&other| other != node);
        let transceiver = &self.transceivers[node];
        let frame = transceiver.current_frame()?;
        for &neighbor in self.placement.in_range().neighbors(node) {
            if frame.is_for(neighbor) && self.survives(node, neighbor, transceiver.interferers()) {
                receivers.push(neighbor);
            }
        }
        let finished = match frame.to {
            Some(_) if receivers.is_empty() => self.transceivers[node].retry_or_give_up(self.radio.retries),
            Some(receiver) => {
                // The receiver answers with an ACK.
                self.occupy(now, receiver, now + ACK_TIME);
                self.transceivers[node].take_frame()
            }
            None => self.transceivers[node].take_frame(),
        };
        self.contend(now, node);
        finished
    }

    /// Returns whether every interferer is too far from `receiver` to destroy a frame from `sender`.
    fn survives(&self, sender: usize, receiver: usize, interferers: &[usize]) -> bool {
        let captured_beyond = self.placement.squared_distance(sender, receiver) * CAPTURE_RATIO;
        let harmless_beyond = captured_beyond.min(self.radio.carrier_sense_range.powi(2));
        interferers.iter().all(|&other| self.placement.squared_distance(other, receiver) > harmless_beyond)
    }
}

impl Medium for Channel {
    fn send(&mut self, now: Time, frame: Frame) {
        let node = frame.from;
        self.transceivers[node].enqueue(now, frame, &mut self.dropped);
        if self.transceivers[node].is_idle() {
            self.contend(now, node);
        }
    }

    fn poll_timeout(&self) -> Time {
        self.events.peek().map_or(Time::NEVER, |&Reverse((time, _))| time)
    }

    fn handle_timeout(&mut self, now: Time, receivers: &mut Vec<usize>) -> Option<Frame> {
        let Reverse((_, node)) = self.events.pop()?;
        self.placement.advance(now);
        match self.transceivers[node].backoff_end() {
            // Another transmission has put the backoff off since the event was queued.
            Some(backoff_end) if backoff_end > now => self.events.push(Reverse((backoff_end, node))),
            Some(_) => self.start_transmission(now, node),
            None => return self.end_transmission(now, node, receivers),
        }
        None
    }

    fn graph(&mut self, now: Time) -> &Graph {
        self.placement.advance(now);
        self.placement.in_range()
    }

    fn recall(&mut self, from: usize, to: usize) -> Option<Vec<DataPacket>> {
        if !self.radio.link_layer_detection {
            return None;
        }
        Some(self.transceivers[from].take_data_for(to))
    }

    fn poll_dropped(&mut self) -> Option<(DataPacket, Loss)> {
        self.dropped.pop()
    }
}

#[cfg(test)]
mod tests {
    use expect_test::expect;

    use super::*;
    use crate::olsr::wire::{Envelope, Sequence};
    use crate::sim::frame::Payload;
    use crate::sim::graph::Pair;
    use crate::testing::seconds;

    const BROADCAST: Option<usize> = None;
    const NOBODY: [usize; 0] = [];

    /// Puts nodes on a line at `places`, and sends one frame for each sender and addressee in `frames`.
    /// At time zero the senders back off first. Returns who received each frame.
    fn receivers(places: &[f64], frames: &[(usize, Option<usize>)], at: Time, seed: u64) -> Vec<Vec<usize>> {
        let radio = Radio { carrier_sense_range: 250.0, ..Radio::default() };
        let mut channel = Channel::new(places.len(), radio, Rng::with_seed(seed));
        channel.placement.fix(places.iter().map(|&x| [x, 0.0]).collect());
        for &(from, to) in frames {
            let payload = Payload::Olsr(Envelope { sequence: Sequence(0), items: Vec::new() });
            channel.send(at, Frame { from, to, size: 200, payload });
            if channel.poll_timeout() == at {
                channel.handle_timeout(at, &mut Vec::new());
            }
        }
        let mut by_sender = vec![Vec::new(); places.len()];
        while channel.poll_timeout() < Time::NEVER {
            let mut receivers = Vec::new();
            if let Some(frame) = channel.handle_timeout(channel.poll_timeout(), &mut receivers) {
                by_sender[frame.from] = receivers;
            }
        }
        frames.iter().map(|&(from, _)| by_sender[from].clone()).collect()
    }

    /// Counts the seeds, of 200, with which the middle one of three nodes receives a frame from both others.
    fn both_arrive(places: &[f64], to: Option<usize>) -> usize {
        let succeeds = |&seed: &u64| {
            let outcome = receivers(places, &[(0, to), (2, to)], Time::ZERO, seed);
            outcome.iter().all(|receivers| receivers.contains(&1))
        };
        (0..200).filter(succeeds).count()
    }

    #[test]
    fn frames_that_find_the_channel_free_at_the_same_instant_collide() {
        let frames = [(0, BROADCAST), (2, BROADCAST)];
        assert_eq!(receivers(&[0.0, 100.0, 200.0], &frames, seconds(1), 1), [NOBODY, NOBODY]);
    }

    #[test]
    fn senders_that_sense_each_other_collide_only_within_one_slot() {
        let arrivals = both_arrive(&[0.0, 100.0, 200.0], BROADCAST);
        assert!((185..200).contains(&arrivals));
        expect!["195"].assert_eq(&arrivals.to_string());
    }

    #[test]
    fn hidden_senders_lose_their_broadcasts_and_save_their_unicasts_by_retrying() {
        assert_eq!(both_arrive(&[0.0, 200.0, 400.0], BROADCAST), 0);
        let arrivals = both_arrive(&[0.0, 200.0, 400.0], Some(1));
        assert!(arrivals > 190);
        expect!["199"].assert_eq(&arrivals.to_string());
    }

    #[test]
    fn a_unicast_is_tried_seven_times_and_what_waits_half_a_second_behind_it_is_dropped() {
        const FRAMES: usize = 40;
        let mut channel = Channel::new(2, Radio::default(), Rng::with_seed(1));
        channel.placement.fix(vec![[0.0, 0.0], [300.0, 0.0]]);
        for _ in 0..FRAMES {
            let payload = Payload::Data(DataPacket::new(Time::ZERO, Pair { source: 0, destination: 1 }, 64));
            channel.send(Time::ZERO, Frame { from: 0, to: Some(1), size: 64, payload });
        }
        let mut attempts = 0;
        let mut failed = 0;
        while channel.poll_timeout() < Time::NEVER {
            assert!(channel.poll_timeout() < Time::ZERO + Duration::from_millis(600));
            failed += channel.handle_timeout(channel.poll_timeout(), &mut Vec::new()).iter().count();
            attempts += channel.on_air.len();
        }
        assert_eq!(attempts, failed * 7);
        let dropped = Vec::from_iter(std::iter::from_fn(|| channel.poll_dropped()).map(|(_, loss)| loss));
        assert_eq!(dropped, vec![Loss::QueueTimeout; FRAMES - failed]);
    }

    #[test]
    fn a_much_nearer_sender_is_heard_over_a_hidden_one_and_none_is_heard_out_of_range() {
        let frames = [(0, BROADCAST), (2, BROADCAST)];
        assert_eq!(receivers(&[0.0, 50.0, 290.0], &frames, Time::ZERO, 1), [vec![1], vec![]]);
        assert_eq!(receivers(&[0.0, 251.0], &[(0, Some(1))], Time::ZERO, 1), [NOBODY]);
    }
}
