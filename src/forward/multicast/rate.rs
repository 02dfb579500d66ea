//! The rates to which multicast is held. Each packet costs every node on its way a signature's verification.

use std::sync::Mutex;
use std::time::Duration;

use crate::overlay::DropReason;
use crate::packet::multicast::Distribution;
use crate::sync::lock;
use crate::time::{Time, TokenBucket};

#[derive(Clone, Copy)]
struct Rate {
    per_second: u32,
    burst: u32,
}

impl Rate {
    /// Returns the rate to which other nodes hold a source that keeps to this one. Their clocks differ, and
    /// queues and the source's backlog bunch its packets up.
    fn with_slack(self) -> Self {
        Self { per_second: self.per_second + self.per_second / 10, burst: 4 * self.burst }
    }

    fn bucket(self) -> Mutex<TokenBucket> {
        TokenBucket::new(Duration::from_secs(1) / self.per_second, self.burst).into()
    }
}

/// One member may send this many packets a second in all its streams, and this many in floods.
pub const STREAM_RATE: u32 = 5000;
pub const FLOOD_RATE: u32 = 200;

const STREAMS_OF_SOURCE: Rate = Rate { per_second: STREAM_RATE, burst: 1024 };
const FLOODS_OF_SOURCE: Rate = Rate { per_second: FLOOD_RATE, burst: 256 };
const STREAMS_OF_ALL: Rate = Rate { per_second: 12_000, burst: 8192 };
const FLOODS_OF_ALL: Rate = Rate { per_second: 2000, burst: 4096 };
const FORGERIES_OF_LINK: Rate = Rate { per_second: 100, burst: 256 };

/// A limit on packets, which all threads share. Floods have one of their own, so that streams
/// cannot crowd out discovery.
pub struct Allowance {
    streams: Mutex<TokenBucket>,
    floods: Mutex<TokenBucket>,
}

impl Allowance {
    pub fn for_own_host() -> Self {
        Self::new(STREAMS_OF_SOURCE, FLOODS_OF_SOURCE)
    }

    pub fn for_other_source() -> Self {
        Self::new(STREAMS_OF_SOURCE.with_slack(), FLOODS_OF_SOURCE.with_slack())
    }

    pub fn for_all_sources() -> Self {
        Self::new(STREAMS_OF_ALL, FLOODS_OF_ALL)
    }

    fn new(streams: Rate, floods: Rate) -> Self {
        Self { streams: streams.bucket(), floods: floods.bucket() }
    }

    /// Fails if [`Self::take`] would.
    pub fn check(&self, now: Time, distribution: Distribution) -> Result<(), DropReason> {
        let is_allowed = lock(self.bucket(distribution)).next_allowed() <= now;
        is_allowed.then_some(()).ok_or(DropReason::MulticastRate)
    }

    /// Counts one packet, or fails if there have been too many.
    pub fn take(&self, now: Time, distribution: Distribution) -> Result<(), DropReason> {
        lock(self.bucket(distribution)).allow(now).then_some(()).ok_or(DropReason::MulticastRate)
    }

    fn bucket(&self, distribution: Distribution) -> &Mutex<TokenBucket> {
        match distribution {
            Distribution::Flood => &self.floods,
            Distribution::Tree => &self.streams,
        }
    }
}

/// A limit on the packets from one neighbour that are verified in vain. An honest one passes on none.
pub struct ForgeryBudget(Mutex<TokenBucket>);

impl Default for ForgeryBudget {
    fn default() -> Self {
        Self(FORGERIES_OF_LINK.bucket())
    }
}

impl ForgeryBudget {
    pub fn is_spent(&self, now: Time) -> bool {
        now < lock(&self.0).next_allowed()
    }

    pub fn charge(&self, now: Time) {
        lock(&self.0).allow(now);
    }
}
