//! The messages that this node floods about itself: TC (section 9.3), MID (5.2), HNA (12.3) and its node info.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::bulletin::Stamped;
use super::modes::fisheye::{OUTERMOST, RINGS, Ring};
use super::outbox::Outbox;
use super::schedule::{Schedule, jitter};
use super::settings::{Dialect, Mode, Period, Settings, Timers};
use super::tuning::{AT_ONCE, PLAIN_PACE, RENEWAL_MARGIN, STRETCHED_INTERVAL, TC_CLUSTER_PACE};
use super::wire::{Bytes, Kind, Stamp};
use crate::time::Time;

pub const FLOOD_TTL: u8 = 255;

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

/// How the messages of one type get about.
enum Spread {
    /// At every interval, as in the RFC.
    Periodic,
    /// At every interval, to the fisheye's rings in turn. It counts those sent.
    Cycle(u32),
    /// At every interval, and at every change. Bulletins would not stay within a cluster, leave a fresh
    /// trail, or be understood by other routers.
    Prompt,
    /// As a bulletin. In a fisheye, a change first goes to each inner ring, as a plain message.
    Bulletin(Vec<(Ring, Schedule)>),
}

struct Advertisement {
    content: Content,
    spread: Spread,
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
        // A TC and the costs of its links keep in step, and so share packets all the way.
        let beside = self.by_kind.iter().filter(|(other, _)| kind.lists_links() && other.lists_links());
        let beside =
            beside.map(|(_, other)| other.schedule.periodic).min().filter(|&next| next != Time::NEVER);
        let first = beside.unwrap_or_else(|| now + jitter(&mut self.rng, self.settings.max_jitter));
        let ours = self.advertisement(kind);
        if ours.content == content || (ours.content.is_empty && content.is_empty) {
            return;
        }
        ours.content = content;
        match &mut ours.spread {
            Spread::Bulletin(rings) => {
                // A node's first word goes straight from the nearest ring to everyone.
                let told = if ours.version == 0 { 1 } else { rings.len() };
                rings.iter_mut().take(told).for_each(|(_, schedule)| schedule.trigger(now));
                (ours.needs_new_version, ours.schedule.periodic) = (true, Time::NEVER);
                ours.schedule.trigger(now);
            }
            Spread::Prompt => ours.schedule.trigger(now),
            _ if ours.schedule.periodic == Time::NEVER => ours.schedule.periodic = first,
            _ => {}
        }
    }

    pub fn has_content(&self, kind: Kind) -> bool {
        self.by_kind.get(&kind).is_some_and(|ours| !ours.content.is_empty)
    }

    /// Somebody lacks what we last said. With the RFC's timers they wait for the next interval.
    pub fn repeat(&mut self, now: Time, kind: Kind) {
        let ours = self.advertisement(kind);
        if matches!(ours.spread, Spread::Prompt) && !ours.content.is_empty {
            ours.schedule.trigger(now);
        }
    }

    /// Section 9.3: a TC soon after a link failure, even with the RFC's timers.
    pub fn hasten_links(&mut self, now: Time) {
        let soon = now + jitter(&mut self.rng, self.settings.max_jitter);
        for (_, ours) in self.by_kind.iter_mut().filter(|(kind, _)| kind.lists_links()) {
            ours.schedule.periodic = ours.schedule.periodic.min(soon);
        }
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
        self.by_kind.entry(kind).or_insert_with(|| Advertisement::new(kind, &self.settings))
    }

    pub fn deadline(&self) -> Time {
        self.by_kind.values().map(Advertisement::deadline).min().unwrap_or(Time::NEVER)
    }

    /// The messages that are due.
    pub fn poll(&mut self, now: Time, outbox: &mut Outbox) -> Vec<Stamped> {
        let (mut due, early) = (Vec::new(), jitter(&mut self.rng, self.settings.max_jitter));
        for (&kind, ours) in self.by_kind.iter_mut().filter(|(_, ours)| ours.deadline() <= now) {
            if ours.schedule.deadline() > now {
                ours.issue_to_inner_ring(now, kind, outbox, &mut due);
                continue;
            }
            let goes_on = if let Spread::Bulletin(rings) = &mut ours.spread {
                rings.iter_mut().for_each(|(_, schedule)| schedule.cancel_trigger());
                ours.issue_bulletin(now, kind, self.incarnation, outbox, &mut due);
                !ours.content.is_empty
            } else {
                ours.issue_plain(now, kind, self.incarnation, outbox, &mut due);
                // Section 9.3: empty TCs go on for as long as the last full one is believed.
                !ours.content.is_empty || (kind.lists_links() && now < ours.believed_until)
            };
            let wait = ours.interval.saturating_sub(early);
            ours.schedule.sent(now, if goes_on { wait } else { Duration::MAX });
        }
        due
    }
}

impl Advertisement {
    fn new(kind: Kind, settings: &Settings) -> Self {
        let period = match kind {
            Kind::MID => settings.mid,
            Kind::HNA | Kind::FOREIGN_HNA | Kind::BRIDGED => settings.hna,
            Kind::TC_CLUSTER => settings.tc_cluster(),
            _ => settings.tc,
        };
        let ring = |&ring: &Ring| (ring, Schedule::starting(Time::NEVER, ring.pace(period.interval)));
        let (spread, pace) = match (settings.mode, settings.timers) {
            _ if settings.dialect != Dialect::Overlay => (Spread::Prompt, PLAIN_PACE),
            (Mode::Fisheye, Timers::Rfc) if kind.lists_links() => (Spread::Cycle(0), AT_ONCE),
            (Mode::Fisheye, Timers::Adaptive) if kind.lists_links() => {
                let inner = RINGS[..RINGS.len() - 1].iter().map(ring);
                (Spread::Bulletin(inner.collect()), OUTERMOST.pace(period.interval))
            }
            (Mode::Cluster, Timers::Adaptive) if kind.lists_links() => (Spread::Prompt, AT_ONCE),
            (Mode::Cluster, Timers::Adaptive) if kind == Kind::TC_CLUSTER => {
                (Spread::Prompt, TC_CLUSTER_PACE)
            }
            // A node info must reach even a node that has its originator's address, which only a bulletin is sure to.
            (_, Timers::Rfc) if kind != Kind::NODE_INFO => (Spread::Periodic, AT_ONCE),
            _ => (Spread::Bulletin(Vec::new()), AT_ONCE),
        };
        Self {
            content: Content::default(),
            spread,
            period,
            interval: period.interval,
            schedule: Schedule::starting(Time::NEVER, pace),
            version: 0,
            needs_new_version: false,
            believed_until: Time::ZERO,
        }
    }

    fn deadline(&self) -> Time {
        let Spread::Bulletin(rings) = &self.spread else { return self.schedule.deadline() };
        rings.iter().fold(self.schedule.deadline(), |first, (_, schedule)| first.min(schedule.deadline()))
    }

    fn issue_plain(
        &mut self,
        now: Time,
        kind: Kind,
        incarnation: u32,
        outbox: &mut Outbox,
        due: &mut Vec<Stamped>,
    ) {
        // An earlier run with other settings left a bulletin, which would mask our plain messages.
        if self.needs_new_version {
            self.next_version(incarnation);
            due.push(self.withdrawal(now, kind, outbox));
        }
        if self.content.is_empty && (!kind.lists_links() || self.content == Content::default()) {
            return;
        }
        let ring = match &mut self.spread {
            Spread::Cycle(sent) => Ring::after(std::mem::replace(sent, sent.wrapping_add(1))),
            _ => Ring { ttl: FLOOD_TTL, every: 1 },
        };
        self.issue_within(now, kind, ring, outbox, due);
    }

    /// To the widest ring that is due, which covers those within it.
    fn issue_to_inner_ring(&mut self, now: Time, kind: Kind, outbox: &mut Outbox, due: &mut Vec<Stamped>) {
        let Spread::Bulletin(rings) = &mut self.spread else { return };
        let Some(widest) = rings.iter().rposition(|(_, schedule)| schedule.deadline() <= now) else { return };
        rings[..=widest].iter_mut().for_each(|(_, schedule)| schedule.sent(now, Duration::MAX));
        // It is not repeated, so it must last until the bulletin follows.
        let ring = Ring { every: OUTERMOST.every, ..rings[widest].0 };
        self.issue_within(now, kind, ring, outbox, due);
    }

    fn issue_within(
        &mut self,
        now: Time,
        kind: Kind,
        ring: Ring,
        outbox: &mut Outbox,
        due: &mut Vec<Stamped>,
    ) {
        let hold = self.period.hold * ring.every;
        if !self.content.is_empty {
            self.believed_until = self.believed_until.max(now + hold);
        }
        for body in &self.content.bodies {
            due.push(outbox.originate(kind, ring.ttl, hold, body.clone()).into());
        }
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
            body if kind.lists_links() => body.get(..4).unwrap_or(&[0; 4]).into(),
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
