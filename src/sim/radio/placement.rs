//! Where the nodes of a radio scenario are, and so who is within range of whom.

use std::time::Duration;

use fastrand::Rng;

use crate::sim::graph::{Graph, Point, squared_distance};
use crate::sim::movement::Walker;
use crate::sim::scenario::Radio;
use crate::time::Time;

/// Positions change in steps of this long.
const STEP: Duration = Duration::from_millis(100);

/// The positions of all nodes at the latest step. There are none before the first call of `advance`.
pub struct Placement {
    radio: Radio,
    walkers: Vec<Walker>,
    next_step: Time,
    positions: Vec<Point>,
    in_range: Graph,
    in_carrier_sense_range: Graph,
}

impl Placement {
    pub fn new(nodes: usize, radio: Radio, rng: &mut Rng) -> Self {
        Self {
            walkers: (0..nodes).map(|_| Walker::new(rng.fork(), radio.area)).collect(),
            next_step: Time::ZERO,
            positions: Vec::new(),
            in_range: Graph::default(),
            in_carrier_sense_range: Graph::default(),
            radio,
        }
    }

    pub fn into_walkers(self) -> Vec<Walker> {
        self.walkers
    }

    /// Returns the graph of who can receive whose frames.
    pub fn in_range(&self) -> &Graph {
        &self.in_range
    }

    /// Returns the graph of who senses whose carrier.
    pub fn in_carrier_sense_range(&self) -> &Graph {
        &self.in_carrier_sense_range
    }

    pub fn squared_distance(&self, a: usize, b: usize) -> f64 {
        squared_distance(self.positions[a], self.positions[b])
    }

    /// Moves the nodes, if a new step has begun.
    pub fn advance(&mut self, now: Time) {
        if now < self.next_step {
            return;
        }
        // Positions are taken at the start of the step, not at `now`, so that every protocol meets the same
        // ones.
        let steps = (now - Time::ZERO).as_millis() / STEP.as_millis();
        let step_start = Time::ZERO + STEP * steps as u32;
        let Radio { area, ref movement, .. } = self.radio;
        let positions =
            self.walkers.iter_mut().map(|walker| walker.position(step_start, area, movement)).collect();
        let can_move = *movement.speed.end() > 0.0;
        self.next_step = if can_move { step_start + STEP } else { Time::NEVER };
        self.place(positions);
    }

    /// Puts the nodes at `positions` for good.
    #[cfg(test)]
    pub fn fix(&mut self, positions: Vec<Point>) {
        self.place(positions);
        self.next_step = Time::NEVER;
    }

    fn place(&mut self, positions: Vec<Point>) {
        self.in_range = Graph::within_range(&positions, self.radio.range);
        self.in_carrier_sense_range = Graph::within_range(&positions, self.radio.carrier_sense_range);
        self.positions = positions;
    }
}
