//! BBR congestion control, version 1 (draft-cardwell-iccrg-bbr-congestion-control-00).
//!
//! It sends at the bandwidth that it measures, and does not take a loss for congestion. Like Linux's, it also
//! allows for ACKs that come in bunches, as they do from any receiver that coalesces.

mod model;

use std::time::Duration;

use self::model::Model;
use super::pacer::TICK;
use super::rate::{Rate, Snapshot};
use crate::time::Time;

/// The initial window, in segments (RFC 6928).
pub const INITIAL_WINDOW: u64 = 10;
/// BBRMinPipeCwnd, in segments.
const MIN_WINDOW: u64 = 4;
/// BBRHighGain, 2/ln 2, which doubles the rate in each round trip.
const HIGH_GAIN: f64 = 2.885;
/// The window is this many times what fills the path, once the bandwidth is known.
const WINDOW_GAIN: f64 = 2.0;
/// The pacing gains of ProbeBW: one phase looks for more bandwidth, and the next drains the queue that it
/// made.
const GAIN_CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
/// The first phase of the cycle that neither probes nor drains.
const FIRST_CRUISING_PHASE: usize = 2;
/// The phase that drains lasts at most this many round trips. A queue that outlasts it is another flow's.
const MAX_DRAIN_ROUND_TRIPS: u32 = 2;
/// Pacing a little below the bandwidth lets a queue drain.
const PACING_MARGIN: f64 = 0.99;
/// Startup ends once the bandwidth has failed to grow by this factor for `FULL_PIPE_ROUNDS` round trips.
const FULL_PIPE_GROWTH: f64 = 1.25;
const FULL_PIPE_ROUNDS: u32 = 3;
const PROBE_RTT_DURATION: Duration = Duration::from_millis(200);
/// Below this rate, which is 1.2 Mbit/s, a packet has one segment (section 4.2.2).
const SINGLE_SEGMENT_RATE: Rate = 150_000.0;
/// The window has room for this many packets besides: one at each host, and one on its way (section 4.2.3.2).
const QUANTA_IN_FLIGHT: u64 = 3;

/// What one ACK has shown.
pub struct Feedback {
    /// The bytes that it has delivered.
    pub acked: u64,
    /// The bytes that have been delivered in all.
    pub delivered: u64,
    /// The state when the latest segment that it has delivered was sent.
    pub snapshot: Snapshot,
    pub rate: Option<Rate>,
    pub rtt: Option<Duration>,
    /// The bytes that it has shown to be lost.
    pub lost: u64,
    /// The bytes that are in flight after it.
    pub in_flight: u64,
}

/// The states of section 4.3.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Startup,
    Drain,
    ProbeBandwidth {
        phase: usize,
        since: Time,
    },
    /// The probe ends at a time and in a round, which are set once the queue has drained.
    ProbeRtt {
        end: Option<(Time, u64)>,
    },
}

/// The congestion control of one connection.
pub struct Bbr {
    model: Model,
    mode: Mode,
    segment_size: u64,
    window: u64,
    /// The window to return to after a recovery or a ProbeRTT.
    saved_window: u64,
    pacing_rate: Rate,
    /// How many round trips have passed.
    round: u64,
    /// The round ends when a segment arrives that was sent once this many bytes had been delivered.
    round_end: u64,
    /// In this round, the first of a recovery, no more is sent than has left the network.
    conserving_round: Option<u64>,
    /// BBR.full_bw, the bandwidth when it last grew.
    full_bandwidth: Rate,
    rounds_without_growth: u32,
    /// Whether nothing has been delivered since sending resumed after a pause.
    is_restarting: bool,
    /// The phase with which ProbeBW starts. It is random, so that flows do not probe in step.
    first_phase: usize,
}

impl Bbr {
    /// `rtt` is the round trip of the handshake, if that could be measured.
    pub fn new(now: Time, segment_size: u64, rtt: Option<Duration>, seed: u64) -> Self {
        let window = INITIAL_WINDOW * segment_size;
        let first_rtt = rtt.filter(|rtt| !rtt.is_zero()).unwrap_or(TICK);
        Self {
            model: Model::new(now, rtt),
            mode: Mode::Startup,
            segment_size,
            window,
            saved_window: 0,
            pacing_rate: HIGH_GAIN * window as f64 / first_rtt.as_secs_f64(),
            round: 0,
            round_end: 0,
            conserving_round: None,
            full_bandwidth: 0.0,
            rounds_without_growth: 0,
            is_restarting: false,
            first_phase: fastrand::Rng::with_seed(seed).usize(FIRST_CRUISING_PHASE..GAIN_CYCLE.len()),
        }
    }

    /// The most bytes that may be in flight.
    pub fn window(&self) -> u64 {
        if self.is_probing_rtt() { self.window.min(self.min_window()) } else { self.window }
    }

    pub fn pacing_rate(&self) -> Rate {
        self.pacing_rate
    }

    /// The bytes to send in one go, which is what the pacing rate allows in a tick (section 4.2.2).
    pub fn quantum(&self) -> u64 {
        let least = if self.pacing_rate < SINGLE_SEGMENT_RATE { 1 } else { 2 };
        let segments = (self.pacing_rate * TICK.as_secs_f64()) as u64 / self.segment_size;
        segments.max(least).saturating_mul(self.segment_size)
    }

    /// Whether the rate is held down on purpose, so that its samples say nothing of the path.
    pub fn is_probing_rtt(&self) -> bool {
        matches!(self.mode, Mode::ProbeRtt { .. })
    }

    /// Resumes at the measured rate, after the application had nothing to send (section 4.3.4.4).
    pub fn handle_restart(&mut self, now: Time) {
        self.is_restarting = true;
        self.model.restart_bunch(now);
        if matches!(self.mode, Mode::ProbeBandwidth { .. }) {
            self.update_pacing_rate(1.0);
        }
    }

    /// Starts a fast recovery, when `delivered` bytes have been delivered in all (section 4.2.3.4).
    pub fn handle_recovery_start(&mut self, delivered: u64, in_flight: u64) {
        self.saved_window = self.saved_window.max(self.window);
        self.window = in_flight + self.segment_size;
        self.round_end = delivered;
        self.conserving_round = Some(self.round);
    }

    pub fn handle_retransmission_timeout(&mut self) {
        self.saved_window = self.saved_window.max(self.window);
        self.window = self.segment_size;
        self.conserving_round = None;
    }

    pub fn handle_recovery_end(&mut self) {
        self.window = self.window.max(std::mem::take(&mut self.saved_window));
        self.conserving_round = None;
    }

    /// Updates the model, the mode, the pacing rate and the window, in that order (section 3.5).
    pub fn handle_ack(&mut self, now: Time, feedback: &Feedback) {
        let is_new_round = feedback.snapshot.delivered >= self.round_end;
        if is_new_round {
            self.round += 1;
            self.round_end = feedback.delivered;
        }
        let is_app_limited = feedback.snapshot.is_app_limited;
        if let Some(rate) = feedback.rate.filter(|&rate| !is_app_limited || rate >= self.model.bandwidth()) {
            self.model.update_bandwidth(self.round, rate);
        }
        self.model.update_aggregation(now, self.round, feedback.acked, self.window);
        if is_new_round && !is_app_limited && !self.is_pipe_full() {
            self.check_growth();
        }
        // A pause has drained the queue as well as a probe would.
        let is_probe_due = self.model.is_min_rtt_stale(now) && !self.is_restarting;
        self.is_restarting = false;
        if let Some(rtt) = feedback.rtt {
            self.model.update_min_rtt(now, rtt);
        }

        if is_probe_due && !self.is_probing_rtt() {
            self.mode = Mode::ProbeRtt { end: None };
        }
        self.advance_mode(now, feedback);
        self.update_pacing_rate(self.pacing_gain());
        self.update_window(feedback);
    }

    fn is_pipe_full(&self) -> bool {
        self.rounds_without_growth >= FULL_PIPE_ROUNDS
    }

    /// Counts the round trips in which the bandwidth has hardly grown (section 4.3.2.2).
    fn check_growth(&mut self) {
        if self.model.bandwidth() >= self.full_bandwidth * FULL_PIPE_GROWTH {
            self.full_bandwidth = self.model.bandwidth();
            self.rounds_without_growth = 0;
        } else {
            self.rounds_without_growth += 1;
        }
    }

    fn advance_mode(&mut self, now: Time, feedback: &Feedback) {
        let probe_bandwidth = Mode::ProbeBandwidth { phase: self.first_phase, since: now };
        self.mode = match self.mode {
            Mode::Startup if self.is_pipe_full() => Mode::Drain,
            Mode::Drain if feedback.in_flight <= self.target_in_flight(1.0) => probe_bandwidth,
            Mode::ProbeBandwidth { phase, since } if self.is_phase_over(now - since, feedback) => {
                Mode::ProbeBandwidth { phase: (phase + 1) % GAIN_CYCLE.len(), since: now }
            }
            Mode::ProbeRtt { end: None } if feedback.in_flight <= self.min_window() => {
                self.round_end = feedback.delivered;
                Mode::ProbeRtt { end: Some((now + PROBE_RTT_DURATION, self.round + 1)) }
            }
            Mode::ProbeRtt { end: Some((time, round)) } if now >= time && self.round >= round => {
                self.model.renew_min_rtt(now);
                if self.is_pipe_full() { probe_bandwidth } else { Mode::Startup }
            }
            unchanged => unchanged,
        };
    }

    /// Whether the phase of ProbeBW that has lasted for `age` has done its work (section 4.3.4.3).
    fn is_phase_over(&self, age: Duration, feedback: &Feedback) -> bool {
        let has_lasted = |round_trips: u32| self.model.min_rtt().is_none_or(|rtt| age > round_trips * rtt);
        let is_full_length = has_lasted(1);
        let in_flight_before = feedback.in_flight + feedback.acked + feedback.lost;
        match self.pacing_gain() {
            gain if gain > 1.0 => {
                is_full_length && (feedback.lost > 0 || in_flight_before >= self.target_in_flight(gain))
            }
            // The draft stops after one round trip, or at BBRInflight, and either leaves a queue standing.
            gain if gain < 1.0 => {
                has_lasted(MAX_DRAIN_ROUND_TRIPS)
                    || in_flight_before <= self.model.path_capacity().unwrap_or(0)
            }
            _ => is_full_length,
        }
    }

    fn pacing_gain(&self) -> f64 {
        match self.mode {
            Mode::Startup => HIGH_GAIN,
            Mode::Drain => 1.0 / HIGH_GAIN,
            Mode::ProbeBandwidth { phase, .. } => GAIN_CYCLE[phase],
            Mode::ProbeRtt { .. } => 1.0,
        }
    }

    /// Until the pipe is full, the first few samples are too low to go by (section 4.2.1).
    fn update_pacing_rate(&mut self, gain: f64) {
        let rate = gain * self.model.bandwidth() * PACING_MARGIN;
        if rate > self.pacing_rate || (self.is_pipe_full() && rate > 0.0) {
            self.pacing_rate = rate;
        }
    }

    /// BBRInflight: `gain` times the bytes that fill the path, and those that the two hosts hold.
    fn target_in_flight(&self, gain: f64) -> u64 {
        let Some(capacity) = self.model.path_capacity() else { return INITIAL_WINDOW * self.segment_size };
        let in_path = gain * capacity as f64;
        let mut target = (in_path as u64).saturating_add(self.quantum().saturating_mul(QUANTA_IN_FLIGHT));
        // On a short path, a probe would otherwise not add even one packet.
        if matches!(self.mode, Mode::ProbeBandwidth { phase: 0, .. }) {
            target = target.saturating_add(2 * self.segment_size);
        }
        // Receivers acknowledge pairs of segments.
        target.div_ceil(2 * self.segment_size).saturating_mul(2 * self.segment_size)
    }

    fn min_window(&self) -> u64 {
        MIN_WINDOW * self.segment_size
    }

    /// Section 4.2.3.6.
    fn update_window(&mut self, feedback: &Feedback) {
        if self.is_probing_rtt() {
            return;
        }
        if self.conserving_round == Some(self.round) {
            self.window = self.window.max(feedback.in_flight + feedback.acked);
            return;
        }
        let grown = self.window.saturating_sub(feedback.lost) + feedback.acked;
        let gain = if matches!(self.mode, Mode::Startup | Mode::Drain) { HIGH_GAIN } else { WINDOW_GAIN };
        let target = self.target_in_flight(gain);
        if self.is_pipe_full() {
            self.window = grown.min(target.saturating_add(self.model.aggregation()));
        } else if self.window < target || feedback.delivered < INITIAL_WINDOW * self.segment_size {
            self.window = grown;
        }
        self.window = self.window.max(self.min_window());
    }
}
