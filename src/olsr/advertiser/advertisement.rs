//! One type of message that this node floods about itself: its content, its timers and its version.

use std::time::Duration;

use super::policy::{Policies, Scope, Spread};
use crate::olsr::outbox::Outbox;
use crate::olsr::parameters::Period;
use crate::olsr::schedule::{Draw, Schedule};
use crate::olsr::tuning::{CHANGE_BURST, REFRESH_INTERVAL, RENEWAL_MARGIN};
use crate::olsr::wire::{ANSN_HEADER_SIZE, Bytes, Kind, Message, Stamp, Stamped};
use crate::time::Time;

/// The wait of a message that is not sent again.
const FOREVER: Duration = Duration::MAX;

/// What we say in the messages of one type.
#[derive(Clone, PartialEq, Eq)]
pub struct Content {
    /// The body of each message. There is at least one.
    bodies: Vec<Bytes>,
    /// Whether the bodies list nothing. They may still hold a header.
    is_empty: bool,
}

impl Content {
    /// Returns content that is always worth sending.
    pub fn new(bodies: Vec<Bytes>) -> Self {
        Self { bodies, is_empty: false }
    }

    /// Returns the content whose `bodies` list `entries`. It is empty if there are none.
    pub fn listing<T>(entries: &[T], bodies: Vec<Bytes>) -> Self {
        Self { bodies, is_empty: entries.is_empty() }
    }

    /// Returns the content of a type in which we have nothing to say, not even a header.
    pub fn nothing() -> Self {
        Self { bodies: vec![Bytes::default()], is_empty: true }
    }
}

/// The timer of one of a policy's previews.
struct PreviewTimer {
    scope: Scope,
    schedule: Schedule,
}

/// The state of one message type.
pub struct Advertisement {
    kind: Kind,
    content: Content,
    spread: Spread,
    period: Period,
    schedule: Schedule,
    previews: Vec<PreviewTimer>,
    /// How many times a cyclic spread has been sent.
    cycle_position: u32,
    /// The low half of the versions that we issue. The high half counts up.
    incarnation: u32,
    /// The highest version of ours that others may hold.
    version: u64,
    /// The versions that we issue are above this.
    floor: u64,
    needs_new_version: bool,
    /// The time until which others may believe something that we said.
    believed_until: Time,
}

impl Advertisement {
    pub fn new(kind: Kind, policies: &Policies, incarnation: u32, floor: u64) -> Self {
        let policy = policies.policy(kind);
        let previews = policy.previews.iter().map(|preview| PreviewTimer {
            scope: preview.scope,
            schedule: Schedule::starting(Time::NEVER, preview.pace),
        });
        let period = policies.period(kind);
        let mut schedule = Schedule::starting(Time::NEVER, policy.pace);
        if policies.is_on_shared_medium {
            schedule = schedule.limited_to(period.interval, CHANGE_BURST);
        }
        Self {
            kind,
            content: Content::nothing(),
            spread: policy.spread,
            period,
            schedule,
            previews: previews.collect(),
            cycle_position: 0,
            incarnation,
            version: 0,
            floor,
            needs_new_version: false,
            believed_until: Time::ZERO,
        }
    }

    /// Replaces the content. A periodic message that is not running yet starts at `first_due`.
    pub fn set(&mut self, now: Time, content: Content, first_due: Time) {
        if self.content == content || (self.content.is_empty && content.is_empty) {
            return;
        }
        self.content = content;
        match self.spread {
            Spread::Bulletin => {
                // A node's first bulletin goes to everyone straight after the nearest preview.
                let preview_count = if self.version == 0 { 1 } else { self.previews.len() };
                for preview in self.previews.iter_mut().take(preview_count) {
                    preview.schedule.trigger(now);
                }
                self.needs_new_version = true;
                self.schedule.set_periodic_due(Time::NEVER);
                self.schedule.trigger(now);
            }
            Spread::Prompt => self.schedule.trigger(now),
            Spread::Periodic | Spread::Cyclic(_) => {
                if self.schedule.periodic_due() == Time::NEVER {
                    self.schedule.set_periodic_due(first_due);
                }
            }
        }
    }

    /// Sets the interval and the validity of the messages that are issued from now on.
    pub fn set_period(&mut self, period: Period) {
        self.period = period;
    }

    pub fn has_content(&self) -> bool {
        !self.content.is_empty
    }

    /// Sends the content again soon, if the spread is prompt.
    pub fn repeat(&mut self, now: Time) {
        if matches!(self.spread, Spread::Prompt) && self.has_content() {
            self.schedule.trigger(now);
        }
    }

    /// Brings the next periodic message forward to `deadline`.
    pub fn send_by(&mut self, deadline: Time) {
        self.schedule.set_periodic_due(self.schedule.periodic_due().min(deadline));
    }

    pub fn version(&self) -> u64 {
        self.version.max(self.floor)
    }

    /// Makes all later versions higher than `floor`, and plans one if this bulletin has been sent below it.
    pub fn raise_floor(&mut self, now: Time, floor: u64) {
        self.floor = floor;
        if (1..floor).contains(&self.version) {
            self.outbid(now, floor, now);
        }
    }

    /// Plans a version above `version`, which others hold until `believed_until`.
    pub fn outbid(&mut self, now: Time, version: u64, believed_until: Time) {
        self.version = self.version.max(version);
        self.believed_until = self.believed_until.max(believed_until);
        self.needs_new_version = true;
        self.schedule.trigger(now);
    }

    pub fn periodic_due(&self) -> Time {
        self.schedule.periodic_due()
    }

    pub fn deadline(&self) -> Time {
        self.previews
            .iter()
            .map(|preview| preview.schedule.deadline())
            .fold(self.schedule.deadline(), Time::min)
    }

    /// Returns the messages that are due, and plans the next for a little before the interval ends.
    pub fn issue(&mut self, now: Time, jitter: Draw, outbox: &mut Outbox) -> Vec<Stamped> {
        if now < self.schedule.deadline() {
            return self.issue_preview(now, outbox);
        }
        match self.spread {
            Spread::Bulletin => self.issue_bulletin(now, jitter, outbox),
            _ => self.issue_unstamped(now, jitter.delay(), outbox),
        }
    }

    /// Issues the widest preview that is due, which covers those within it.
    fn issue_preview(&mut self, now: Time, outbox: &mut Outbox) -> Vec<Stamped> {
        let Some(widest) = self.previews.iter().rposition(|preview| preview.schedule.deadline() <= now)
        else {
            return Vec::new();
        };
        for preview in &mut self.previews[..=widest] {
            preview.schedule.sent(now, FOREVER);
        }
        self.originate_within(now, self.previews[widest].scope, outbox)
    }

    /// Issues the content as the RFC does, without stamps.
    fn issue_unstamped(&mut self, now: Time, jitter: Duration, outbox: &mut Outbox) -> Vec<Stamped> {
        let mut messages = Vec::new();
        // An earlier run with other settings left a bulletin, which would mask our unstamped messages.
        if self.needs_new_version {
            self.advance_version();
            messages.push(self.originate_withdrawal(now, outbox));
        }
        // An empty list of links is sent too, because its ANSN cancels the last full one.
        let cancels_links = self.kind.lists_links() && self.content != Content::nothing();
        if self.has_content() || cancels_links {
            let scope = self.next_scope();
            messages.extend(self.originate_within(now, scope, outbox));
        }
        // Section 9.3: empty TCs go on for as long as the last full one is believed.
        let goes_on = self.has_content() || (self.kind.lists_links() && now < self.believed_until);
        self.schedule.sent(now, if goes_on { self.period.interval.saturating_sub(jitter) } else { FOREVER });
        messages
    }

    fn next_scope(&mut self) -> Scope {
        let Spread::Cyclic(scope_after) = self.spread else { return Scope::WHOLE_NETWORK };
        let scope = scope_after(self.cycle_position);
        self.cycle_position = self.cycle_position.wrapping_add(1);
        scope
    }

    fn originate_within(&mut self, now: Time, scope: Scope, outbox: &mut Outbox) -> Vec<Stamped> {
        let hold = self.period.hold * scope.hold_factor;
        if self.has_content() {
            self.believed_until = self.believed_until.max(now + hold);
        }
        let originate = |body: &Bytes| outbox.originate(self.kind, scope.ttl, hold, body.clone()).into();
        self.content.bodies.iter().map(originate).collect()
    }

    /// Issues the content as a bulletin, which is repeated only to keep it from expiring.
    fn issue_bulletin(&mut self, now: Time, jitter: Draw, outbox: &mut Outbox) -> Vec<Stamped> {
        for preview in &mut self.previews {
            preview.schedule.cancel_trigger();
        }
        let interval = REFRESH_INTERVAL.max(self.period.interval);
        if self.needs_new_version {
            self.advance_version();
        }
        if !self.has_content() {
            self.schedule.sent(now, FOREVER);
            return vec![self.originate_withdrawal(now, outbox)];
        }
        // Nodes that have started together must not all refresh together.
        self.schedule.sent(now, interval - jitter.share_of(interval / 4));
        let stretch = interval.div_duration_f64(self.period.interval);
        let hold = self.period.hold.mul_f64(stretch) + RENEWAL_MARGIN;
        self.believed_until = self.believed_until.max(now + hold);

        let parts = self.content.bodies.len() as u16;
        let mut messages = Vec::new();
        for (part, body) in (0..).zip(&self.content.bodies) {
            let stamp = Stamp { version: self.version, part, parts, handed_over: false };
            messages.push(self.originate_stamped(stamp, hold, body.clone(), outbox));
        }
        messages
    }

    /// Returns a bulletin of no parts. It is sent once, and everyone keeps it until what it cancels would
    /// have expired.
    fn originate_withdrawal(&self, now: Time, outbox: &mut Outbox) -> Stamped {
        let hold = (self.believed_until - now).max(self.period.hold) + RENEWAL_MARGIN;
        // A TC has its ANSN even when it lists nothing.
        let body = if self.kind.lists_links() {
            self.content.bodies[0].get(..ANSN_HEADER_SIZE).unwrap_or(&[0; ANSN_HEADER_SIZE]).into()
        } else {
            Bytes::default()
        };
        let stamp = Stamp { version: self.version, part: 0, parts: 0, handed_over: false };
        self.originate_stamped(stamp, hold, body, outbox)
    }

    fn originate_stamped(&self, stamp: Stamp, hold: Duration, body: Bytes, outbox: &mut Outbox) -> Stamped {
        // The stamp goes before the message, and takes the sequence number before its own.
        outbox.skip_sequence();
        let message = outbox.originate(self.kind, Message::FLOOD_TTL, hold, body);
        Stamped { stamp: Some(stamp), signature: None, message }
    }

    fn advance_version(&mut self) {
        let count = ((self.version() >> u32::BITS) as u32).saturating_add(1);
        self.version = u64::from(count) << u32::BITS | u64::from(self.incarnation);
        self.needs_new_version = false;
    }
}
