//! Recognises replays of one run's unstamped messages, for longer than the Duplicate Set can, and takes
//! its place for those that are signed.

use std::sync::Arc;
use std::time::Duration;

use crate::olsr::bases::Progress;
use crate::olsr::bulletin::Freshness;
use crate::olsr::wire::{Bytes, Kind, Message, Signature};
use crate::time::Time;

/// A message may be overtaken by a later one for this long, and its copies may take as long to come.
const REORDERING: Duration = Duration::from_secs(10);
/// This many are more than the longest announcement has.
const MAX_RECENT: usize = 1024;

/// A message that has been verified. Its copies are compared with it, which is far quicker.
struct Verified {
    signature: Arc<Signature>,
    kind: Kind,
    body: Bytes,
    until: Time,
    progress: Progress,
}

#[derive(Default)]
pub struct ReplayWindow {
    /// Serial numbers up to this are stale, unless they are among `recent`.
    floor: u64,
    /// The oldest is first. There is no room to spare, since a router has a window for each member.
    recent: Box<[Verified]>,
    /// The serial number of the last part of a bulletin, and the time from which it is the floor.
    last_bulletin: (u64, Time),
}

impl ReplayWindow {
    pub fn compare(&mut self, now: Time, message: &Message, signature: &Signature) -> Freshness {
        let (serial, counts_from) = self.last_bulletin;
        if counts_from <= now {
            self.floor = self.floor.max(serial);
        }
        self.drop_oldest(self.recent.partition_point(|known| known.until <= now));
        match self.recent.iter().rfind(|known| known.signature.serial == signature.serial) {
            Some(known)
                if *known.signature == *signature
                    && known.kind == message.kind
                    && known.body == message.body =>
            {
                Freshness::Copy
            }
            None if signature.serial > self.floor => Freshness::New,
            _ => Freshness::Stale,
        }
    }

    pub fn record(&mut self, now: Time, message: &Message, signature: Arc<Signature>) {
        self.drop_oldest((self.recent.len() + 1).saturating_sub(MAX_RECENT));
        let mut recent = std::mem::take(&mut self.recent).into_vec();
        recent.reserve_exact(1);
        recent.push(Verified {
            signature,
            kind: message.kind,
            body: message.body.clone(),
            until: now + REORDERING,
            progress: Progress::Unprocessed,
        });
        self.recent = recent.into();
    }

    pub fn progress_of(&mut self, serial: u64) -> Option<&mut Progress> {
        self.recent
            .iter_mut()
            .rfind(|known| known.signature.serial == serial)
            .map(|known| &mut known.progress)
    }

    /// Records a part of a bulletin. A node beyond a fisheye's rings hears nothing else that would make the
    /// earlier previews stale.
    pub fn record_bulletin(&mut self, now: Time, serial: u64) {
        let (earlier, _) = std::mem::replace(&mut self.last_bulletin, (serial, now + REORDERING));
        self.floor = self.floor.max(earlier);
    }

    fn drop_oldest(&mut self, count: usize) {
        if count > 0 {
            let mut recent = std::mem::take(&mut self.recent).into_vec();
            self.floor = recent.drain(..count).map(|known| known.signature.serial).fold(self.floor, u64::max);
            self.recent = recent.into();
        }
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;

    use super::*;
    use crate::testing::{host, message, seconds};

    #[test]
    fn a_straggler_and_a_copy_count_only_for_a_while_and_an_altered_copy_never() {
        let tc = message(Kind::TC, host(1), &[0; 4]);
        let numbered = |serial| Signature::new(&SigningKey::from_bytes(&[1; 32]), 0, serial, None, &tc);
        let mut window = ReplayWindow::default();
        window.record(seconds(0), &tc, numbered(5).into());
        let mut at = |time| [4, 5, 6].map(|serial| window.compare(seconds(time), &tc, &numbered(serial)));
        assert_eq!(at(9), [Freshness::New, Freshness::Copy, Freshness::New]);
        assert_eq!(at(10), [Freshness::Stale, Freshness::Stale, Freshness::New]);

        window.record(seconds(10), &tc, numbered(6).into());
        for altered in [message(Kind::TC, host(1), &[1; 4]), message(Kind::COSTS, host(1), &[0; 4])] {
            assert_eq!(window.compare(seconds(10), &altered, &numbered(6)), Freshness::Stale);
        }

        window.record_bulletin(seconds(30), 9);
        let unseen = [39, 40].map(|time| window.compare(seconds(time), &tc, &numbered(8)));
        assert_eq!(unseen, [Freshness::New, Freshness::Stale]);
    }
}
