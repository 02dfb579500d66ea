//! The random streams of a run. Each part has its own, so that protocols meet the same movement and flows.

use fastrand::Rng;

pub struct Seeds {
    pub medium: Rng,
    pub traffic: Rng,
    pub stations: Rng,
}

impl Seeds {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { medium: rng.fork(), traffic: rng.fork(), stations: rng }
    }
}
