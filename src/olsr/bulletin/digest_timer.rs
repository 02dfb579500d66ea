//! When a changed digest is announced. It also goes out with every HELLO.

use std::time::Duration;

use crate::olsr::wire::Digest;
use crate::time::Time;

/// A changed digest is announced once it has been stable for this long. During a flood every digest differs.
const DELAY: Duration = Duration::from_millis(200);
/// A digest that keeps changing is announced after this long at the latest.
const DELAY_MAX: Duration = Duration::from_secs(2);
/// A changed digest is announced once more after this, in case it was lost along with the flood.
const REPEAT: Duration = Duration::from_millis(800);
/// In a busy mesh, a digest waits this many times as long for a lull. Most of what it would show to be
/// missing is on its way.
const BUSY_SLOWDOWN: u32 = 4;

pub struct DigestTimer {
    /// The digest that the neighbours last heard.
    announced: Digest,
    /// The digest at the last `watch`.
    watched: Digest,
    last_change: Time,
    due: Time,
    /// The time beyond which further changes do not put the digest off.
    overdue: Time,
}

impl DigestTimer {
    pub fn new() -> Self {
        Self {
            announced: Digest::default(),
            watched: Digest::default(),
            last_change: Time::ZERO,
            due: Time::NEVER,
            overdue: Time::NEVER,
        }
    }

    /// Plans to announce `digest` if it has changed since the last call, and returns whether it has.
    pub fn watch(&mut self, now: Time, digest: Digest, is_busy: bool) -> bool {
        let has_changed = std::mem::replace(&mut self.watched, digest) != digest;
        if has_changed {
            let slowdown = if is_busy { BUSY_SLOWDOWN } else { 1 };
            self.last_change = now;
            self.overdue = self.overdue.min(now + DELAY_MAX * slowdown);
            self.due = self.overdue.min(now + DELAY * slowdown);
        }
        has_changed
    }

    pub fn last_change(&self) -> Time {
        self.last_change
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    pub fn handle_sent(&mut self, now: Time, digest: Digest) {
        self.due = if digest == self.announced { Time::NEVER } else { now + REPEAT };
        self.overdue = Time::NEVER;
        self.announced = digest;
    }
}
