//! The random waypoint model: a node pauses, walks straight to a random point at a random speed, and repeats.

use std::time::Duration;

use fastrand::Rng;

use super::graph::{Point, squared_distance};
use super::scenario::{Movement, random_duration};
use crate::time::Time;

/// Every walk takes at least this long, so that a tiny area does not need endlessly many.
const SHORTEST_WALK: Duration = Duration::from_millis(10);

/// One node's current walk.
pub struct Walker {
    rng: Rng,
    from: Point,
    to: Point,
    /// The time at which the pause at `from` ends.
    departure: Time,
    arrival: Time,
}

/// Returns a uniformly random point of an area that has this width and height.
pub fn random_point(rng: &mut Rng, area: [f64; 2]) -> Point {
    area.map(|side| side * rng.f64())
}

impl Walker {
    pub fn new(mut rng: Rng, area: [f64; 2]) -> Self {
        let start = random_point(&mut rng, area);
        Self { rng, from: start, to: start, departure: Time::ZERO, arrival: Time::ZERO }
    }

    /// Returns the position at `now`, which must not be earlier than in the last call.
    pub fn position(&mut self, now: Time, area: [f64; 2], movement: &Movement) -> Point {
        while now >= self.arrival {
            self.pick_next_waypoint(area, movement);
        }
        let progress = (now - self.departure).div_duration_f64(self.arrival - self.departure);
        [0, 1].map(|axis| self.from[axis] + (self.to[axis] - self.from[axis]) * progress)
    }

    /// Returns where the node is at each time when it starts or stops, from time zero to `end`.
    pub fn waypoints(mut self, end: Time, area: [f64; 2], movement: &Movement) -> Vec<(Time, Point)> {
        let mut waypoints = Vec::new();
        let mut time = Time::ZERO;
        while time < end {
            waypoints.push((time, self.position(time, area, movement)));
            time = if time < self.departure { self.departure } else { self.arrival };
        }
        waypoints.push((end, self.position(end, area, movement)));
        waypoints
    }

    fn pick_next_waypoint(&mut self, area: [f64; 2], movement: &Movement) {
        self.from = self.to;
        self.to = random_point(&mut self.rng, area);
        let speed = movement.speed.start() + (movement.speed.end() - movement.speed.start()) * self.rng.f64();
        let distance = squared_distance(self.from, self.to).sqrt();
        // At a speed of zero the walk never ends.
        let walk = Duration::try_from_secs_f64(distance / speed).unwrap_or(Duration::MAX);
        self.departure = self.arrival + random_duration(&mut self.rng, &movement.pause);
        self.arrival = self.departure + walk.max(SHORTEST_WALK);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn a_walker_stays_within_its_area_and_its_speed() {
        let area = [300.0, 100.0];
        let movement = Movement { speed: 1.0..=20.0, pause: Duration::ZERO..=Duration::from_secs(2) };
        let mut walker = Walker::new(Rng::with_seed(1), area);
        let path: Vec<_> = (0..2000).map(|at| walker.position(seconds(at), area, &movement)).collect();
        for [x, y] in &path {
            assert!((0.0..=300.0).contains(x));
            assert!((0.0..=100.0).contains(y));
        }
        let speeds = path.windows(2).map(|step| squared_distance(step[0], step[1]).sqrt());
        let fastest = speeds.fold(0.0, f64::max);
        assert!((15.0..=20.0).contains(&fastest));
    }
}
