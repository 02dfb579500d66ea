//! Originates the messages that this node floods about itself: TC (section 9.3), MID (5.2), HNA (12.3), and
//! our private types. Callers say what each type lists, and its `policy` says when that goes out.

mod advertisement;
mod policy;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use self::advertisement::Advertisement;
pub use self::advertisement::Content;
pub use self::policy::{Policies, Policy, Preview, Scope, Spread};
use super::outbox::Outbox;
use super::parameters::Period;
use super::schedule::Jitter;
use super::wire::{Kind, Stamped};
use crate::time::Time;

/// The part of a router that holds one advertisement for each message type.
pub struct Advertiser {
    policies: Policies,
    /// A random number for this run. It tells our bulletins' versions from those of an earlier run.
    incarnation: u32,
    /// Every version that we issue is above this.
    floor: u64,
    jitter: Jitter,
    by_kind: BTreeMap<Kind, Box<Advertisement>>,
    /// The earliest of their deadlines, which is asked for after every packet.
    deadline: Time,
}

impl Advertiser {
    pub fn new(policies: Policies, max_jitter: Duration, mut rng: Rng) -> Self {
        let incarnation = rng.u32(..);
        Self {
            policies,
            incarnation,
            floor: 0,
            jitter: Jitter::new(rng, max_jitter),
            by_kind: BTreeMap::new(),
            deadline: Time::NEVER,
        }
    }

    /// Sets what our messages of one type say from now on.
    pub fn set(&mut self, now: Time, kind: Kind, content: Content) {
        // A TC and the costs of its links keep in step, and so share packets all the way.
        let in_step = if kind.lists_links() { self.next_periodic_link_list() } else { None };
        let first_due = in_step.unwrap_or_else(|| now + self.jitter.draw());
        self.advertisement(kind).set(now, content, first_due);
        self.update_deadline();
    }

    fn next_periodic_link_list(&self) -> Option<Time> {
        let link_lists = self.by_kind.iter().filter(|(kind, _)| kind.lists_links());
        link_lists
            .map(|(_, advertisement)| advertisement.periodic_due())
            .min()
            .filter(|&due| due != Time::NEVER)
    }

    /// Whether our messages of this type list anything.
    pub fn has_content(&self, kind: Kind) -> bool {
        self.by_kind.get(&kind).is_some_and(|advertisement| advertisement.has_content())
    }

    /// Sends a type again soon because somebody lacks it, if its spread is prompt. With the RFC's timers
    /// they wait for the next interval.
    pub fn repeat(&mut self, now: Time, kind: Kind) {
        self.advertisement(kind).repeat(now);
        self.update_deadline();
    }

    /// Lengthens the interval of a type to at least `interval`, and its validity in proportion.
    pub fn stretch(&mut self, kind: Kind, interval: Duration) {
        let usual = self.policies.period(kind);
        let factor = interval.div_duration_f64(usual.interval).max(1.0);
        let period = Period { interval: usual.interval.mul_f64(factor), hold: usual.hold.mul_f64(factor) };
        self.advertisement(kind).set_period(period);
    }

    /// Returns when a type is next sent without a change.
    pub fn periodic_due(&self, kind: Kind) -> Time {
        self.by_kind.get(&kind).map_or(Time::NEVER, |advertisement| advertisement.periodic_due())
    }

    /// Sends a TC soon after a link failure, even with the RFC's timers (section 9.3).
    pub fn hasten_links(&mut self, now: Time) {
        let soon = now + self.jitter.draw();
        for (kind, advertisement) in &mut self.by_kind {
            if kind.lists_links() {
                advertisement.send_by(soon);
            }
        }
        self.update_deadline();
    }

    /// Returns the highest version of our bulletin of this type that we know to exist. Like every use of a
    /// type, this starts its advertisement.
    pub fn version(&mut self, kind: Kind) -> u64 {
        self.advertisement(kind).version()
    }

    /// Replaces a bulletin in our name that others hold until `believed_until`, with a higher version.
    pub fn outbid(&mut self, now: Time, kind: Kind, version: u64, believed_until: Time) {
        self.advertisement(kind).outbid(now, version, believed_until);
        self.update_deadline();
    }

    /// Moves all our bulletins, of every type, to versions above `floor`.
    pub fn raise_floor(&mut self, now: Time, floor: u64) {
        self.floor = self.floor.max(floor);
        for advertisement in self.by_kind.values_mut() {
            advertisement.raise_floor(now, self.floor);
        }
        self.update_deadline();
    }

    fn advertisement(&mut self, kind: Kind) -> &mut Advertisement {
        self.by_kind
            .entry(kind)
            .or_insert_with(|| Advertisement::new(kind, &self.policies, self.incarnation, self.floor).into())
    }

    fn update_deadline(&mut self) {
        self.deadline =
            self.by_kind.values().map(|advertisement| advertisement.deadline()).min().unwrap_or(Time::NEVER);
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Returns the messages that are due. `outbox` numbers them, and the caller queues them.
    pub fn poll(&mut self, now: Time, outbox: &mut Outbox) -> Vec<Stamped> {
        // What is due together stays in step, and so shares packets.
        let jitter = self.jitter.draw_for_several();
        let mut due = Vec::new();
        if now < self.deadline {
            return due;
        }
        for advertisement in self.by_kind.values_mut() {
            if advertisement.deadline() <= now {
                due.extend(advertisement.issue(now, jitter, outbox));
            }
        }
        self.update_deadline();
        due
    }
}
