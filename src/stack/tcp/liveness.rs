//! Carries keepalives across a splice, so that an application's keepalives test the real far end.
//!
//! A keepalive that arrives from the mesh has the host's socket probe its peer as often, and is answered only
//! while that peer answers. The kernel answers those that arrive at the host's socket by itself, so they are
//! found by its counters, and each is followed by one into the mesh.

use std::time::Duration;

use super::host_socket::{HostSocket, KEEPALIVE_INTERVAL};
use super::stream::Shared;
use crate::os::reports::Info;
use crate::time::Time;

/// The first look at the socket's counters comes this long after a sign of life.
const FIRST_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Each wait is longer than the last by one part in this many, so that idle connections cost little.
const GROWTH_DIVISOR: u32 = 4;
/// This is shorter than `KEEPALIVE_INTERVAL`, so that at most one of our own probes falls between two looks.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(45);
/// The kernel counts the interval of keepalives in whole seconds.
const MIN_KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// The socket's peer counts as gone once it has left this many probes unanswered. One may still be under way.
const SILENT_AFTER_PROBES: u8 = 2;
/// Nothing can make the kernel ignore an application's keepalives. So when this many have gone unanswered in
/// the mesh, which is Linux's default, the connection is reset.
const MAX_UNANSWERED: u32 = 9;
/// Probing goes back to its usual pace once this many keepalives from the mesh have failed to come.
const MISSED_KEEPALIVES: u32 = 3;

/// The state of the keepalives of one splice.
pub struct Liveness {
    /// The interval of the socket's own keepalives.
    probe_interval: Duration,
    last_keepalive: Time,
    last_check: Time,
    check_interval: Duration,
    /// The socket's counters at the last look, unless bytes have moved since.
    counters: Option<Info>,
}

impl Liveness {
    pub fn new(now: Time) -> Self {
        Self {
            probe_interval: KEEPALIVE_INTERVAL,
            last_keepalive: now,
            last_check: now,
            check_interval: FIRST_CHECK_INTERVAL,
            counters: None,
        }
    }

    pub fn handle_bytes_moved(&mut self, now: Time) {
        self.last_check = now;
        self.check_interval = FIRST_CHECK_INTERVAL;
        self.counters = None;
    }

    /// Passes on any keepalive from either side, and returns when to look again.
    pub fn relay(&mut self, now: Time, stream: &Shared, socket: &HostSocket) -> Time {
        let silence = stream.connection().pending_keepalive();
        if let Some(silence) = silence {
            self.last_keepalive = now;
            self.set_probe_interval(socket, Duration::from_secs(silence.as_secs()));
            if socket.info().unanswered >= SILENT_AFTER_PROBES {
                stream.connection().ignore_keepalive();
            }
        }
        if now >= self.last_check + self.check_interval {
            self.check(now, stream, socket);
        }
        self.last_check + self.check_interval
    }

    fn check(&mut self, now: Time, stream: &Shared, socket: &HostSocket) {
        let info = socket.info();
        let elapsed = now - std::mem::replace(&mut self.last_check, now);
        let has_keepalive = self.counters.is_some_and(|before| self.shows_keepalive(&before, &info, elapsed));
        // While data waits in either direction, window probes would pass for keepalives.
        let is_quiet = info.is_delivered && stream.connection().undelivered() == 0;
        self.counters = Some(info).filter(|_| is_quiet);
        self.check_interval =
            MAX_CHECK_INTERVAL.min(self.check_interval + self.check_interval / GROWTH_DIVISOR);

        if has_keepalive && is_quiet {
            self.check_interval = FIRST_CHECK_INTERVAL;
            stream.mark_active(now);
            let mut connection = stream.connection();
            if connection.send_keepalive() >= MAX_UNANSWERED {
                connection.abort(now);
            }
        }
        if now - self.last_keepalive > MISSED_KEEPALIVES * self.probe_interval {
            self.set_probe_interval(socket, KEEPALIVE_INTERVAL);
        }
    }

    /// Whether the socket has answered more segments than the answers to its own probes can account for.
    fn shows_keepalive(&self, before: &Info, after: &Info, elapsed: Duration) -> bool {
        let received = after.segments_received.wrapping_sub(before.segments_received);
        let sent = after.segments_sent.wrapping_sub(before.segments_sent);
        let has_had_ack = after.since_ack <= elapsed + FIRST_CHECK_INTERVAL / GROWTH_DIVISOR;
        let own_probes =
            if has_had_ack { 1 + elapsed.div_duration_f32(self.probe_interval) as u32 } else { 0 };
        received.min(sent) > own_probes
    }

    fn set_probe_interval(&mut self, socket: &HostSocket, interval: Duration) {
        let interval = interval.clamp(MIN_KEEPALIVE_INTERVAL, KEEPALIVE_INTERVAL);
        if interval != self.probe_interval {
            self.probe_interval = interval;
            socket.set_keepalive_interval(interval);
        }
    }
}
