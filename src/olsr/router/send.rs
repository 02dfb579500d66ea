//! Generates whatever is due, and lets everything else that waits ride with it (section 3.5).

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Router;
use crate::olsr::schedule::jitter;
use crate::olsr::wire::{Hello, Kind, Message, Validity};
use crate::time::Time;

impl Router {
    pub(super) fn send_due(&mut self, now: Time) {
        for item in self.advertiser.poll(now, &mut self.outbox) {
            if let Some(stamp) = item.stamp {
                self.archive.file(now, stamp, &item.message);
            }
            self.outbox.broadcast_by(now, item);
        }
        self.synchronizer.watch(now, &self.archive);
        let hellos = self.due_hellos(now);
        // The digest goes last: it covers the messages before it.
        if let Some(digest) =
            self.synchronizer.poll_digest(now, !hellos.is_empty(), &self.archive, &mut self.outbox)
        {
            self.outbox.broadcast_by(now, digest.into());
        }
        if !hellos.is_empty() || self.outbox.deadline() <= now {
            self.outbox.flush(now, hellos);
        }
        self.synchronizer.send_summaries(now, &self.archive, self.room(), &mut self.outbox);
    }

    /// Section 6.2. Each HELLO cites every link, which more than meets REFRESH_INTERVAL.
    fn due_hellos(&mut self, now: Time) -> BTreeMap<IpAddr, Vec<Message>> {
        if now < self.hello_schedule.deadline() {
            return BTreeMap::new();
        }
        let interfaces = self.neighborhood.interfaces();
        let listings: Vec<_> =
            interfaces.iter().map(|&local| self.neighborhood.hello_blocks(now, local)).collect();
        if now < self.hello_schedule.periodic && listings == self.last_hellos {
            self.hello_schedule.cancel_trigger();
            return BTreeMap::new();
        }
        self.hello_repeats =
            if listings == self.last_hellos { self.hello_repeats.saturating_add(1) } else { 0 };
        let (period, room) = (self.settings.hello_after(self.hello_repeats), self.room());
        self.hello_schedule
            .sent(now, period.interval.saturating_sub(jitter(&mut self.rng, self.settings.max_jitter)));
        self.last_hellos.clone_from(&listings);

        let mut hellos = BTreeMap::new();
        for (&local, blocks) in interfaces.iter().zip(listings) {
            let hello = Hello {
                interval: Validity::at_least(period.interval),
                willingness: self.settings.willingness,
                blocks,
            };
            let bodies = hello.emit(self.family, room).into_iter();
            hellos.insert(
                local,
                bodies.map(|body| self.outbox.originate(Kind::HELLO, 1, period.hold, body)).collect(),
            );
        }
        hellos
    }
}
