//! Tells a service manager how the node is (sd_notify(3)). Without one, nothing is sent.

use std::time::Duration;

use sd_notify::NotifyState;

use crate::time::Time;

pub struct Supervisor {
    /// Half of the watchdog's patience.
    interval: Duration,
    pub deadline: Time,
}

impl Supervisor {
    pub fn new() -> Self {
        let interval = sd_notify::watchdog_enabled().map(|patience| patience / 2);
        Self {
            interval: interval.unwrap_or_default(),
            deadline: interval.map_or(Time::NEVER, |_| Time::ZERO),
        }
    }

    pub fn say_ready(&self) {
        sd_notify::notify(&[NotifyState::Ready]).ok();
    }

    pub fn say_reloading(&self) {
        NotifyState::monotonic_usec_now()
            .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]))
            .ok();
    }

    pub fn say_stopping(&self) {
        sd_notify::notify(&[NotifyState::Stopping]).ok();
    }

    /// Call it from the loop whose health it vouches for.
    pub fn reassure(&mut self, now: Time) {
        if now >= self.deadline {
            self.deadline = now + self.interval;
            sd_notify::notify(&[NotifyState::Watchdog]).ok();
        }
    }
}
