//! How well a link delivers in each direction, measured as olsrd's `etx_ff` does.

use std::collections::VecDeque;
use std::time::Duration;

use crate::olsr::wire::{Quality, Sequence};
use crate::time::Time;

/// Loss is averaged over this span.
const WINDOW: Duration = Duration::from_secs(32);
/// The window slides in steps of this span.
const SLOT: Duration = Duration::from_secs(1);
/// Silence counts as loss once it has lasted this many HELLO intervals.
const SILENT_INTERVALS: u32 = 2;
/// An advertised share follows its measurement once they differ by more than one part in this many.
const TOLERANCE_PARTS: u8 = 10;

/// The packets of one step of the window.
struct Slot {
    start: Time,
    received: u32,
    /// How many packets the neighbour sent, going by their numbers.
    sent: u32,
}

/// The measurement of one link.
#[derive(Default)]
pub struct Reception {
    slots: VecDeque<Slot>,
    last_packet: Option<Sequence>,
    last_heard: Time,
    hello_interval: Duration,
    /// The share of our packets that the neighbour's HELLO says it receives.
    nlq: u8,
    /// The quality that we advertise. It follows the measurement only in steps, so that routes do not flap.
    advertised: Quality,
}

impl Reception {
    pub fn advertised(&self) -> Quality {
        self.advertised
    }

    /// Counts a packet as received, and those that its number skips as lost.
    pub fn handle_packet(&mut self, now: Time, sequence: Sequence) {
        let steps = self.last_packet.map_or(1, |last| sequence.steps_after(last));
        self.last_packet = Some(sequence);
        self.last_heard = now;
        if self.slots.back().is_none_or(|slot| now >= slot.start + SLOT) {
            self.slots.retain(|slot| now < slot.start + WINDOW);
            self.slots.push_back(Slot { start: now, received: 0, sent: 0 });
        }
        let is_repeat = steps == 0;
        if !is_repeat && let Some(slot) = self.slots.back_mut() {
            let is_restart = steps > Sequence::MAX_GAP;
            slot.received = slot.received.saturating_add(1);
            slot.sent = slot.sent.saturating_add(if is_restart { 1 } else { steps.into() });
        }
    }

    /// Takes a HELLO's interval and its rating of our packets. One part of a split HELLO need not list us.
    pub fn handle_hello(&mut self, interval: Duration, lq_of_us: Option<u8>) {
        self.hello_interval = interval;
        if let Some(lq_of_us) = lq_of_us {
            self.nlq = lq_of_us;
        }
    }

    /// Advertises the measurement if it has moved far enough. Returns whether it has.
    pub fn review(&mut self, now: Time) -> bool {
        let measured = Quality { lq: self.measure_lq(now), nlq: self.nlq };
        let is_due =
            has_moved(self.advertised.lq, measured.lq) || has_moved(self.advertised.nlq, measured.nlq);
        if is_due {
            self.advertised = measured;
        }
        is_due
    }

    /// Returns the share of the neighbour's packets that arrive.
    fn measure_lq(&self, now: Time) -> u8 {
        let received: f64 = self.slots.iter().map(|slot| f64::from(slot.received)).sum();
        let sent: f64 = self.slots.iter().map(|slot| f64::from(slot.sent)).sum();
        let mut share = received / sent.max(1.0);
        // Silence leaves no gap in the numbers until it ends, so it is counted by its length.
        let silence = now - self.last_heard;
        if silence >= self.hello_interval * SILENT_INTERVALS {
            share *= 1.0 - silence.div_duration_f64(WINDOW);
        }
        (share * f64::from(Quality::PERFECT)) as u8
    }
}

/// Whether a share has changed enough to be advertised. A link that has become perfect always has.
fn has_moved(old: u8, new: u8) -> bool {
    old != new && (new == Quality::PERFECT || old.abs_diff(new) > old / TOLERANCE_PARTS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    /// Returns the LQ at second `at`, after packets that are given as their second and their number.
    fn lq_after(packets: impl Iterator<Item = (u64, u16)>, at: u64) -> u8 {
        let mut reception = Reception::default();
        reception.handle_hello(Duration::from_secs(2), Some(255));
        for (second, number) in packets {
            reception.handle_packet(seconds(second), Sequence(number));
        }
        reception.review(seconds(at));
        reception.advertised.lq
    }

    #[test]
    fn gaps_and_silence_count_as_loss_and_a_restart_does_not() {
        let every =
            |step: usize| (0..100u16).step_by(step).map(|number| (number.into(), number.wrapping_sub(80)));
        assert_eq!(lq_after(every(1), 100), 255);
        assert_eq!(lq_after(every(2), 100), 127);
        assert_eq!(lq_after(every(1), 115), 127);
        assert_eq!(lq_after(every(1).chain([(100, 9000), (100, 9000)]), 100), 255);
    }
}
