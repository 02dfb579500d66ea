//! How well a link delivers in each direction, measured as olsrd's `etx_ff` does.

use std::collections::VecDeque;
use std::time::Duration;

use super::wire::{Quality, Sequence};
use crate::time::Time;

const WINDOW: Duration = Duration::from_secs(32);
const SLOT: Duration = Duration::from_secs(1);
/// A longer jump in packet numbers is a restart, not that many losses.
const MAX_GAP: u16 = 256;

struct Slot {
    start: Time,
    received: u32,
    sent: u32,
}

#[derive(Default)]
pub struct Reception {
    slots: VecDeque<Slot>,
    last_packet: Option<Sequence>,
    last_heard: Time,
    hello_interval: Duration,
    /// What the neighbour's HELLO says that it gets of ours.
    nlq: u8,
    /// It follows the measurement only in steps, so that routes do not flap.
    pub advertised: Quality,
}

impl Reception {
    pub fn on_packet(&mut self, now: Time, sequence: Sequence) {
        let steps = self.last_packet.replace(sequence).map_or(1, |last| sequence.steps_after(last));
        if self.slots.back().is_none_or(|slot| now >= slot.start + SLOT) {
            self.slots.retain(|slot| now < slot.start + WINDOW);
            self.slots.push_back(Slot { start: now, received: 0, sent: 0 });
        }
        if let Some(slot) = self.slots.back_mut().filter(|_| steps > 0) {
            slot.received = slot.received.saturating_add(1);
            slot.sent = slot.sent.saturating_add(if steps <= MAX_GAP { steps.into() } else { 1 });
        }
        self.last_heard = now;
    }

    /// A HELLO in parts need not list us.
    pub fn on_hello(&mut self, interval: Duration, lq_of_us: Option<u8>) {
        (self.hello_interval, self.nlq) = (interval, lq_of_us.unwrap_or(self.nlq));
    }

    /// Returns whether `advertised` changed.
    pub fn review(&mut self, now: Time) -> bool {
        let sum = |count: fn(&Slot) -> u32| self.slots.iter().map(|slot| f64::from(count(slot))).sum::<f64>();
        // Silence leaves no gap in the numbers until it ends.
        let silence =
            Some(now - self.last_heard).filter(|&span| span >= self.hello_interval * 2).unwrap_or_default();
        let share = sum(|slot| slot.received) / sum(|slot| slot.sent).max(1.0)
            * (1.0 - silence.div_duration_f64(WINDOW));
        let (old, new) = (self.advertised, Quality { lq: (share * 255.0) as u8, nlq: self.nlq });
        let has_moved = |old: u8, new: u8| old != new && (new == u8::MAX || old.abs_diff(new) > old / 10);
        if has_moved(old.lq, new.lq) || has_moved(old.nlq, new.nlq) {
            self.advertised = new;
        }
        self.advertised != old
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    fn lq_after(packets: impl Iterator<Item = (u64, u16)>, at: u64) -> u8 {
        let mut reception = Reception::default();
        reception.on_hello(Duration::from_secs(2), Some(255));
        packets.for_each(|(at, number)| reception.on_packet(seconds(at), Sequence(number)));
        reception.review(seconds(at));
        reception.advertised.lq
    }

    #[test]
    fn gaps_and_silence_count_as_loss_and_a_restart_does_not() {
        let every =
            |step: usize| (0..100u16).step_by(step).map(|number| (number.into(), number.wrapping_sub(80)));
        assert_eq!(
            [lq_after(every(1), 100), lq_after(every(2), 100), lq_after(every(1), 115)],
            [255, 127, 127]
        );
        assert_eq!(lq_after(every(1).chain([(100, 9000), (100, 9000)]), 100), 255);
    }
}
