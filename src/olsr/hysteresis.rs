//! Link hysteresis (section 14.3), which keeps a link that comes and goes from being used.

use std::time::Duration;

use super::parameters::HysteresisSettings;
use super::wire::Sequence;
use crate::time::Time;

/// A packet that was overtaken has this long to arrive before it counts as lost.
const REORDERING: Duration = Duration::from_millis(250);

/// Where a link's quality stands against the two thresholds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Good,
    Bad,
    /// The link keeps the state that it has.
    Undecided,
}

/// The quality estimate of one link.
pub struct Hysteresis {
    settings: HysteresisSettings,
    /// The estimate, from 0 to 1, of how reliably the link delivers (L_link_quality).
    quality: f64,
    last_packet: Option<Sequence>,
    hello_interval: Duration,
    /// The time at which silence counts as the loss of a HELLO.
    silent_at: Time,
    /// The losses that silence has shown, which the next gap in numbers must not count again.
    silences: u16,
    /// How many packets the gaps in numbers have shown to be missing.
    missing: u16,
    /// The time at which the missing packets count as lost.
    missing_until: Time,
}

impl Hysteresis {
    pub fn new(settings: HysteresisSettings) -> Self {
        Self {
            settings,
            quality: 0.0,
            last_packet: None,
            hello_interval: Duration::ZERO,
            silent_at: Time::NEVER,
            silences: 0,
            missing: 0,
            missing_until: Time::NEVER,
        }
    }

    pub fn set_hello_interval(&mut self, interval: Duration) {
        self.hello_interval = interval;
    }

    /// Applies the stability rule to a packet that has arrived.
    pub fn handle_packet(&mut self, now: Time, sequence: Sequence) -> Verdict {
        let last = self.last_packet.unwrap_or(sequence);
        if sequence.straggles_behind(last) {
            // The packet was overtaken, so it is no longer missing.
            self.missing = self.missing.saturating_sub(1);
            if self.missing == 0 {
                self.missing_until = Time::NEVER;
            }
        } else {
            let steps = sequence.steps_after(last);
            if (2..=Sequence::MAX_GAP).contains(&steps) {
                let newly_missing = (steps - 1).saturating_sub(self.silences);
                self.missing = self.missing.saturating_add(newly_missing);
                self.missing_until = self.missing_until.min(now + REORDERING);
            }
            self.last_packet = Some(sequence);
        }
        // We wait a quarter more than Htime, so that delay in transit is not taken for loss.
        self.silent_at = now + self.hello_interval * 5 / 4;
        self.silences = 0;
        self.quality = (1.0 - self.settings.scaling) * self.quality + self.settings.scaling;
        self.verdict()
    }

    /// Applies the instability rule to each packet that a gap or a silence has shown to be lost.
    pub fn handle_timeout(&mut self, now: Time) -> Verdict {
        let mut losses = 0;
        if self.missing_until <= now {
            losses = self.missing.into();
            self.missing = 0;
            self.missing_until = Time::NEVER;
        }
        while self.silent_at <= now && self.silences < Sequence::MAX_GAP {
            self.silent_at = self.silent_at + self.hello_interval;
            self.silences += 1;
            losses += 1;
        }
        self.quality *= (1.0 - self.settings.scaling).powi(losses);
        if losses > 0 { self.verdict() } else { Verdict::Undecided }
    }

    pub fn deadline(&self) -> Time {
        self.silent_at.min(self.missing_until)
    }

    fn verdict(&self) -> Verdict {
        if self.quality > self.settings.high {
            Verdict::Good
        } else if self.quality < self.settings.low {
            Verdict::Bad
        } else {
            Verdict::Undecided
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    /// Returns the quality after packets that are given as their second and their number.
    fn quality_after(packets: &[(u64, u16)]) -> f64 {
        let mut link = Hysteresis::new(HysteresisSettings::default());
        link.set_hello_interval(Duration::from_secs(2));
        for &(at, number) in packets {
            link.handle_timeout(seconds(at));
            link.handle_packet(seconds(at), Sequence(number));
        }
        link.handle_timeout(seconds(packets.last().unwrap().0 + 1));
        link.quality
    }

    #[test]
    fn a_loss_counts_once_and_a_late_packet_is_none() {
        assert_eq!(quality_after(&[(0, 65535), (4, 1)]), 0.625);
        assert_eq!(quality_after(&[(0, 65535), (1, 1)]), 0.375);
        assert_eq!(quality_after(&[(0, 65535), (1, 1), (1, 0)]), 0.875);
    }
}
