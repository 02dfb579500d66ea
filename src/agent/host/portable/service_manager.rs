//! Stands in for sd_notify(3). launchd and the service manager of Windows take no word of readiness or
//! health.

use crate::time::Time;

pub fn notify_failure(_message: &str) {}

pub struct ServiceManager;

impl ServiceManager {
    pub fn new() -> Self {
        Self
    }

    pub fn notify_ready(&self) {}

    pub fn notify_reloading(&self) {}

    pub fn notify_stopping(&self) {}

    pub fn poll_timeout(&self) -> Time {
        Time::NEVER
    }

    pub fn ping_watchdog(&mut self, _now: Time) {}
}
