//! Tells a service manager how the node is doing (sd_notify(3)). Without one, nothing is sent.

use std::time::Duration;

use sd_notify::NotifyState;

use crate::time::Time;

/// Tells a service manager why the node ends, which `systemctl status` and `tunhop service install` then
/// show.
pub fn notify_failure(message: &str) {
    sd_notify::notify(&[NotifyState::Status(&message.replace('\n', " "))]).ok();
}

/// The service manager that started this process, with the timer for its watchdog.
pub struct ServiceManager {
    /// The time between pings, which is half of the watchdog's timeout.
    ping_interval: Duration,
    next_ping: Time,
}

impl ServiceManager {
    pub fn new() -> Self {
        match sd_notify::watchdog_enabled() {
            Some(timeout) => Self { ping_interval: timeout / 2, next_ping: Time::ZERO },
            None => Self { ping_interval: Duration::ZERO, next_ping: Time::NEVER },
        }
    }

    pub fn notify_ready(&self) {
        sd_notify::notify(&[NotifyState::Ready]).ok();
    }

    pub fn notify_reloading(&self) {
        if let Ok(timestamp) = NotifyState::monotonic_usec_now() {
            sd_notify::notify(&[NotifyState::Reloading, timestamp]).ok();
        }
    }

    pub fn notify_stopping(&self) {
        sd_notify::notify(&[NotifyState::Stopping]).ok();
    }

    /// Returns when the watchdog is next to be pinged.
    pub fn poll_timeout(&self) -> Time {
        self.next_ping
    }

    /// Pings the watchdog if that is due.
    /// Call it from the event loop, since it vouches for that loop's health.
    pub fn ping_watchdog(&mut self, now: Time) {
        if now >= self.next_ping {
            self.next_ping = now + self.ping_interval;
            sd_notify::notify(&[NotifyState::Watchdog]).ok();
        }
    }
}
