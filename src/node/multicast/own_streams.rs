//! The groups that this node announces itself as a source of, for as long as its host sends to them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::forward::multicast::OwnStream;
use crate::olsr::MAX_GROUPS;
use crate::time::Time;

/// A stream's first packets wait this long for a listener that does not join.
const GROWTH_TIMEOUT: Duration = Duration::from_secs(1);
/// A stream ends once it has had no packet between two checks that are this far apart.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(60);

struct Entry {
    stream: OwnStream,
    /// The end of the tree's time to grow, and after that the next check for packets.
    due: Time,
}

impl Entry {
    fn end_growth(&mut self, now: Time) {
        self.stream.has_grown = true;
        self.due = now + IDLE_CHECK_INTERVAL;
    }
}

#[derive(Default)]
pub struct OwnStreams(BTreeMap<IpAddr, Entry>);

impl OwnStreams {
    /// Starts a stream to `group`, unless there is one or no room for it. Returns whether it has.
    pub fn start(&mut self, now: Time, group: IpAddr) -> bool {
        let starts = self.has_room() && !self.0.contains_key(&group);
        if starts {
            let stream = OwnStream { has_grown: false, in_use: Arc::default() };
            self.0.insert(group, Entry { stream, due: now + GROWTH_TIMEOUT });
        }
        starts
    }

    /// Lets the packets go for each growing tree that `is_complete` accepts.
    pub fn review(&mut self, now: Time, is_complete: impl Fn(IpAddr) -> bool) {
        for (&group, entry) in &mut self.0 {
            if !entry.stream.has_grown && is_complete(group) {
                entry.end_growth(now);
            }
        }
    }

    /// Does what is due. Returns whether that has changed a stream.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        let mut has_changed = false;
        self.0.retain(|_, entry| {
            if now < entry.due {
                return true;
            }
            let was_growing = !entry.stream.has_grown;
            let goes_on = was_growing || entry.stream.in_use.swap(false, Relaxed);
            entry.end_growth(now);
            has_changed |= was_growing || !goes_on;
            goes_on
        });
        has_changed
    }

    pub fn deadline(&self) -> Time {
        self.0.values().map(|entry| entry.due).min().unwrap_or(Time::NEVER)
    }

    pub fn has_room(&self) -> bool {
        self.0.len() < MAX_GROUPS
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &OwnStream)> {
        self.0.iter().map(|(&group, entry)| (group, &entry.stream))
    }
}
