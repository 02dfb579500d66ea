//! Random waypoint: a node pauses, walks straight to a random point at a random speed, and pauses again.

use std::time::Duration;

use fastrand::Rng;

use super::Movement;
use super::graph::{Point, squared_distance};
use super::scenario::pick;
use crate::time::Time;

/// So that a tiny area does not take endless walks.
const SHORTEST_WALK: Duration = Duration::from_millis(10);

pub struct Walker {
    rng: Rng,
    from: Point,
    to: Point,
    departure: Time,
    arrival: Time,
}

pub fn random_point(rng: &mut Rng, area: [f64; 2]) -> Point {
    area.map(|side| side * rng.f64())
}

impl Walker {
    pub fn new(mut rng: Rng, area: [f64; 2]) -> Self {
        let start = random_point(&mut rng, area);
        Self { rng, from: start, to: start, departure: Time::ZERO, arrival: Time::ZERO }
    }

    /// `now` must not go back.
    pub fn position(&mut self, now: Time, area: [f64; 2], movement: &Movement) -> Point {
        while now >= self.arrival {
            (self.from, self.to) = (self.to, random_point(&mut self.rng, area));
            let speed =
                movement.speed.start() + (movement.speed.end() - movement.speed.start()) * self.rng.f64();
            let walk = Duration::try_from_secs_f64(squared_distance(self.from, self.to).sqrt() / speed);
            self.departure = self.arrival + pick(&mut self.rng, &movement.pause);
            self.arrival = self.departure + walk.unwrap_or(Duration::MAX).max(SHORTEST_WALK);
        }
        let done = (now - self.departure).div_duration_f64(self.arrival - self.departure);
        [0, 1].map(|axis| self.from[axis] + (self.to[axis] - self.from[axis]) * done)
    }
}
