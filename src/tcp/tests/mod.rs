//! Tests of whole connections, in virtual time.
//!
//! `script` plays the remote end segment by segment, for the rules in `opening`, `receiving`, `sending` and
//! `closing`. `pair` joins two of our own ends by a link, for `random` and `speed`.

mod closing;
mod link;
mod opening;
mod pair;
mod random;
mod receiving;
mod script;
mod sending;
mod speed;

use std::rc::Rc;
use std::time::Duration;

use super::{Config, Ends};

const MTU: usize = 1392;
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(7440);

fn config() -> Config {
    Config { mtu: MTU, max_batch: 44, keepalive_timeout: KEEPALIVE_TIMEOUT, budget: Rc::default() }
}

fn ends() -> Ends {
    Ends { local: "10.44.0.1:1".parse().unwrap(), remote: "10.44.0.2:2".parse().unwrap() }
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
