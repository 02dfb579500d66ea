//! The messages that this node floods about itself: TC (section 9.3), MID (5.2), HNA (12.3) and its note.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::bulletin::Stamped;
use super::outbox::Outbox;
use super::schedule::{Schedule, jitter};
use super::settings::{Period, Settings, Timers};
use super::tuning::{RENEWAL_MARGIN, STRETCHED_INTERVAL};
use super::wire::{Bytes, Kind, Stamp};
use crate::time::Time;

const FLOOD_TTL: u8 = 255;

/// What we say in the messages of one type.
#[derive(Clone, PartialEq, Eq)]
pub struct Content {
    /// At least one.
    pub bodies: Vec<Bytes>,
    /// The bodies list nothing.
    pub is_empty: bool,
}

impl Default for Content {
    fn default() -> Self {
        Self { bodies: vec![Bytes::default()], is_empty: true }
    }
}

struct Advertisement {
    content: Content,
    period: Period,
    interval: Duration,
    schedule: Schedule,
    /// The highest version of ours that may be out there.
    version: u64,
    needs_new_version: bool,
    /// Until when others may believe something that we said.
    believed_until: Time,
}

pub struct Advertiser {
    settings: Settings,
    /// The low half of our versions, which tells them from those of an earlier run.
    incarnation: u32,
    rng: Rng,
    by_kind: BTreeMap<Kind, Advertisement>,
}

impl Advertiser {
    pub fn new(settings: Settings, mut rng: Rng) -> Self {
        Self { settings, incarnation: rng.u32(..), rng, by_kind: BTreeMap::new() }
    }

    pub fn set(&mut self, now: Time, kind: Kind, content: Content) {
        let (timers, first) = (self.settings.timers, now + jitter(&mut self.rng, self.settings.max_jitter));
        let ours = self.advertisement(kind);
        if ours.content == content || (ours.content.is_empty && content.is_empty) {
            return;
        }
        ours.content = content;
        if timers == Timers::Adaptive {
            ours.needs_new_version = true;
            ours.schedule.trigger(now);
        } else if ours.schedule.periodic == Time::NEVER {
            ours.schedule.periodic = first;
        }
    }

    /// Section 9.3: a TC soon after a link failure, even with the RFC's timers.
    pub fn hasten(&mut self, now: Time, kind: Kind) {
        let soon = now + jitter(&mut self.rng, self.settings.max_jitter);
        let schedule = &mut self.advertisement(kind).schedule;
        schedule.periodic = schedule.periodic.min(soon);
    }

    /// Outbids a bulletin in our name that we did not send in this run, or no longer stand by.
    pub fn handle_own(
        &mut self,
        now: Time,
        kind: Kind,
        stamp: Stamp,
        believed_until: Time,
        is_archived: bool,
    ) {
        let ours = self.advertisement(kind);
        if stamp.version > ours.version || (!is_archived && stamp.parts > 0) {
            ours.version = ours.version.max(stamp.version);
            ours.believed_until = ours.believed_until.max(believed_until);
            ours.needs_new_version = true;
            ours.schedule.trigger(now);
        }
    }

    fn advertisement(&mut self, kind: Kind) -> &mut Advertisement {
        let period = match kind {
            Kind::MID => self.settings.mid,
            Kind::HNA | Kind::FOREIGN_HNA => self.settings.hna,
            _ => self.settings.tc,
        };
        self.by_kind.entry(kind).or_insert_with(|| Advertisement {
            content: Content::default(),
            period,
            interval: period.interval,
            schedule: Schedule::starting(Time::NEVER),
            version: 0,
            needs_new_version: false,
            believed_until: Time::ZERO,
        })
    }

    pub fn deadline(&self) -> Time {
        self.by_kind.values().map(|ours| ours.schedule.deadline()).min().unwrap_or(Time::NEVER)
    }

    /// The messages that are due.
    pub fn poll(&mut self, now: Time, outbox: &mut Outbox) -> Vec<Stamped> {
        let mut due = Vec::new();
        for (&kind, ours) in self.by_kind.iter_mut().filter(|(_, ours)| ours.schedule.deadline() <= now) {
            if self.settings.timers == Timers::Adaptive {
                ours.issue_bulletin(now, kind, self.incarnation, outbox, &mut due);
            } else {
                ours.issue_plain(now, kind, self.incarnation, outbox, &mut due);
            }
            // Section 9.3: empty TCs go on for as long as the last full one is believed.
            let goes_on = !ours.content.is_empty
                || (self.settings.timers == Timers::Rfc && kind == Kind::TC && now < ours.believed_until);
            let wait = ours.interval.saturating_sub(jitter(&mut self.rng, self.settings.max_jitter));
            ours.schedule.sent(now, if goes_on { wait } else { Duration::MAX });
        }
        due
    }
}

impl Advertisement {
    fn issue_plain(
        &mut self,
        now: Time,
        kind: Kind,
        incarnation: u32,
        outbox: &mut Outbox,
        due: &mut Vec<Stamped>,
    ) {
        // An earlier run with adaptive timers left a bulletin, which would mask our plain messages.
        if self.needs_new_version {
            self.next_version(incarnation);
            due.push(self.withdrawal(now, kind, outbox));
        }
        if !self.content.is_empty {
            self.believed_until = now + self.period.hold;
        } else if kind != Kind::TC || self.content == Content::default() {
            return;
        }
        let message = |body: &Bytes| outbox.originate(kind, FLOOD_TTL, self.period.hold, body.clone()).into();
        due.extend(self.content.bodies.iter().map(message).collect::<Vec<Stamped>>());
    }

    fn issue_bulletin(
        &mut self,
        now: Time,
        kind: Kind,
        incarnation: u32,
        outbox: &mut Outbox,
        due: &mut Vec<Stamped>,
    ) {
        if self.needs_new_version {
            self.next_version(incarnation);
            self.interval = self.period.interval;
        } else {
            self.interval = STRETCHED_INTERVAL.max(self.period.interval);
        }
        if self.content.is_empty {
            return due.push(self.withdrawal(now, kind, outbox));
        }
        let hold =
            self.period.hold.mul_f64(self.interval.div_duration_f64(self.period.interval)) + RENEWAL_MARGIN;
        self.believed_until = self.believed_until.max(now + hold);
        let parts = self.content.bodies.len() as u16;
        for (part, body) in (0..).zip(&self.content.bodies) {
            due.push(self.stamped(outbox, kind, hold, body.clone(), (part, parts)));
        }
    }

    /// Sent once, and kept by everyone until what it cancels would have expired.
    fn withdrawal(&self, now: Time, kind: Kind, outbox: &mut Outbox) -> Stamped {
        let hold = (self.believed_until - now).max(self.period.hold) + RENEWAL_MARGIN;
        // A TC has its ANSN even when it lists nothing.
        let body = match &self.content.bodies[0] {
            body if kind == Kind::TC => body.get(..4).unwrap_or(&[0; 4]).into(),
            _ => Bytes::default(),
        };
        self.stamped(outbox, kind, hold, body, (0, 0))
    }

    fn stamped(
        &self,
        outbox: &mut Outbox,
        kind: Kind,
        hold: Duration,
        body: Bytes,
        (part, parts): (u16, u16),
    ) -> Stamped {
        outbox.skip_sequence();
        let stamp = Some(Stamp { version: self.version, part, parts, handed_over: false });
        Stamped { stamp, message: outbox.originate(kind, FLOOD_TTL, hold, body) }
    }

    fn next_version(&mut self, incarnation: u32) {
        let count = ((self.version >> 32) as u32).saturating_add(1);
        self.version = u64::from(count) << 32 | u64::from(incarnation);
        self.needs_new_version = false;
    }
}
