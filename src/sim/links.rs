//! Fixed links with no limit on their rate, and so with no collisions.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::Link;
use super::graph::Graph;
use super::medium::{Frame, Medium};
use super::traffic::Data;
use crate::time::Time;

const DELAY: Duration = Duration::from_millis(1);

pub struct Links {
    graph: Graph,
    /// By sender and receiver, where it is less than 1.
    delivery: FxHashMap<(usize, usize), f64>,
    in_flight: VecDeque<(Time, Frame)>,
    rng: Rng,
}

impl Links {
    pub fn new(nodes: usize, links: &[Link], rng: Rng) -> Self {
        let ways =
            |&Link { ends: [a, b], delivery, .. }: &Link| [((a, b), delivery[0]), ((b, a), delivery[1])];
        Self {
            graph: Graph::new(nodes, links.iter().map(|link| link.ends)),
            delivery: links.iter().flat_map(ways).filter(|&(_, share)| share < 1.0).collect(),
            in_flight: VecDeque::new(),
            rng,
        }
    }
}

impl Medium for Links {
    fn send(&mut self, now: Time, frame: Frame) -> Result<(), Frame> {
        self.in_flight.push_back((now + DELAY, frame));
        Ok(())
    }

    fn deadline(&self) -> Time {
        self.in_flight.front().map_or(Time::NEVER, |&(arrival, _)| arrival)
    }

    fn step(&mut self, _: Time, hearers: &mut Vec<usize>) -> Option<Frame> {
        let (_, frame) = self.in_flight.pop_front()?;
        let arrives = |&node: &usize| {
            frame.to.is_none_or(|to| to == node)
                && self.delivery.get(&(frame.from, node)).is_none_or(|&share| self.rng.f64() < share)
        };
        hearers.extend(self.graph.neighbors[frame.from].iter().copied().filter(arrives));
        Some(frame)
    }

    fn graph(&mut self, _: Time) -> &Graph {
        &self.graph
    }

    fn recall(&mut self, _: usize, _: usize) -> Option<Vec<Data>> {
        None
    }
}
