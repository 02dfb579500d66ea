//! Generates whatever is due, and lets everything else that waits ride with it (section 3.5).

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Router;
use crate::olsr::schedule::jitter;
use crate::olsr::wire::{Hello, Kind, LinkBlock, LinkCode, Message, Validity};
use crate::time::Time;

impl Router {
    pub(super) fn send_due(&mut self, now: Time) {
        for item in self.advertiser.poll(now, &mut self.outbox) {
            if let Some(stamp) = item.stamp {
                self.archive.file(now, stamp, &item.message);
            }
            self.outbox.broadcast_by(now, item);
        }
        self.send_route(now);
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
        let interfaces = self.neighborhood.interfaces().to_vec();
        let head =
            self.clusterhead().map(|head| LinkBlock { code: LinkCode::CLUSTERHEAD, addresses: vec![head] });
        let listing =
            |&local| self.neighborhood.hello_blocks(now, local).into_iter().chain(head.clone()).collect();
        let listings: Vec<Vec<_>> = interfaces.iter().map(listing).collect();
        let ballot = self.cluster.as_ref().map(|cluster| cluster.election.ballot.clone());
        let is_repeat =
            self.last_hellos.as_ref().is_some_and(|last| (&last.0, &last.1) == (&listings, &ballot));
        if now < self.hello_schedule.periodic && is_repeat {
            self.hello_schedule.cancel_trigger();
            return BTreeMap::new();
        }
        self.hello_repeats = if is_repeat { self.hello_repeats.saturating_add(1) } else { 0 };
        let (period, room) = (self.settings.hello_after(self.hello_repeats), self.room());
        self.hello_schedule
            .sent(now, period.interval.saturating_sub(jitter(&mut self.rng, self.settings.max_jitter)));
        self.last_hellos = Some((listings.clone(), ballot.clone()));

        let mut hellos = BTreeMap::new();
        for (&local, blocks) in interfaces.iter().zip(listings) {
            let hello = Hello {
                interval: Validity::at_least(period.interval),
                willingness: self.settings.willingness,
                blocks,
            };
            let ballots = ballot.iter().flat_map(|ballot| ballot.emit(self.family, room));
            let (kind, bodies) = self.write_hello(local, &hello);
            let bodies =
                bodies.into_iter().map(|body| (kind, body)).chain(ballots.map(|body| (Kind::BALLOT, body)));
            hellos.insert(
                local,
                bodies.map(|(kind, body)| self.outbox.originate(kind, 1, period.hold, body)).collect(),
            );
        }
        hellos
    }
}
