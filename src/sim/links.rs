//! A medium of fixed links. Their rate has no limit, so frames never queue or collide.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::frame::Frame;
use super::graph::Graph;
use super::medium::Medium;
use super::scenario::Link;
use crate::time::Time;

/// The time that a frame takes to cross any link.
const DELAY: Duration = Duration::from_millis(1);

/// The links of a topology, and the frames that are crossing them.
pub struct Links {
    graph: Graph,
    /// The share of frames that arrive, by sender and receiver. A direction that loses nothing is left out.
    lossy: FxHashMap<(usize, usize), f64>,
    /// Each frame with the time of its arrival, earliest first.
    in_flight: VecDeque<(Time, Frame)>,
    rng: Rng,
}

impl Links {
    pub fn new(nodes: usize, links: &[Link], rng: Rng) -> Self {
        let mut lossy = FxHashMap::default();
        for &Link { ends: [a, b], delivery: [from_a, from_b], .. } in links {
            if from_a < 1.0 {
                lossy.insert((a, b), from_a);
            }
            if from_b < 1.0 {
                lossy.insert((b, a), from_b);
            }
        }
        let graph = Graph::new(nodes, links.iter().map(|link| link.ends));
        Self { graph, lossy, in_flight: VecDeque::new(), rng }
    }
}

impl Medium for Links {
    fn send(&mut self, now: Time, frame: Frame) {
        self.in_flight.push_back((now + DELAY, frame));
    }

    fn poll_timeout(&self) -> Time {
        self.in_flight.front().map_or(Time::NEVER, |&(arrival, _)| arrival)
    }

    fn handle_timeout(&mut self, _: Time, receivers: &mut Vec<usize>) -> Option<Frame> {
        let (_, frame) = self.in_flight.pop_front()?;
        for &neighbor in self.graph.neighbors(frame.from) {
            if !frame.is_for(neighbor) {
                continue;
            }
            let delivery = self.lossy.get(&(frame.from, neighbor));
            if delivery.is_none_or(|&share| self.rng.f64() < share) {
                receivers.push(neighbor);
            }
        }
        Some(frame)
    }

    fn graph(&mut self, _: Time) -> &Graph {
        &self.graph
    }
}
