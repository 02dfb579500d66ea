//! HELLO generation (section 6.2): when HELLOs are due, and what they say.

use super::dialect::Translator;
use super::modes::HelloExtension;
use super::neighborhood::Neighborhood;
use super::outbox::{Hellos, Outbox};
use super::parameters::Timers;
use super::schedule::Schedule;
use super::settings::Settings;
use super::tuning::{AT_ONCE, HELLO_BURST};
use super::wire::{Hello, LinkBlock, Message, Validity};
use crate::time::Time;

/// What one round of HELLOs says.
#[derive(Clone, PartialEq, Eq)]
struct Round {
    /// The link blocks of each interface, in the order of the interfaces.
    blocks: Vec<Vec<LinkBlock>>,
    extension: HelloExtension,
}

/// The part of a router that sends HELLOs.
pub struct HelloSender {
    settings: Settings,
    schedule: Schedule,
    /// What we said last, or `None` if the next HELLOs must go out even if they say the same.
    last_round: Option<Round>,
    /// How many rounds in a row have said nothing new. The interval stretches with it.
    repeats: u32,
}

impl HelloSender {
    pub fn new(first: Time, settings: Settings) -> Self {
        let mut schedule = Schedule::starting(first, AT_ONCE);
        if settings.is_on_shared_medium() {
            schedule = schedule.limited_to(settings.hello.interval, HELLO_BURST);
        }
        Self { settings, schedule, last_round: None, repeats: 0 }
    }

    /// With adaptive timers, sends HELLOs soon if they would say anything new.
    pub fn handle_change(&mut self, now: Time) {
        if self.settings.timers == Timers::Adaptive {
            self.schedule.trigger(now);
        }
    }

    /// With adaptive timers, sends HELLOs soon even if they say nothing new, because a neighbour has missed
    /// the last.
    pub fn repeat_soon(&mut self, now: Time) {
        if self.settings.timers == Timers::Adaptive {
            self.last_round = None;
            self.schedule.trigger(now);
        }
    }

    /// Makes HELLOs due at `now`, whatever the timers.
    pub fn make_due(&mut self, now: Time) {
        self.schedule.set_periodic_due(now);
    }

    pub fn deadline(&self) -> Time {
        self.schedule.deadline()
    }

    /// Returns the HELLOs that are due, if any, each followed by the messages of the mode's `extension`.
    /// Every HELLO cites every link, which more than meets REFRESH_INTERVAL.
    pub fn poll(
        &mut self,
        now: Time,
        neighborhood: &Neighborhood,
        extension: impl FnOnce() -> HelloExtension,
        translator: &Translator,
        outbox: &mut Outbox,
    ) -> Hellos {
        let mut hellos = Hellos::new();
        if now < self.schedule.deadline() {
            return hellos;
        }
        let interfaces = neighborhood.interfaces();
        let round = Round {
            blocks: interfaces.iter().map(|&local| neighborhood.hello_blocks(now, local)).collect(),
            extension: extension(),
        };
        let is_repeat = self.last_round.as_ref() == Some(&round);
        if is_repeat && now < self.schedule.periodic_due() {
            self.schedule.cancel_trigger();
            return hellos;
        }
        self.repeats = if is_repeat { self.repeats.saturating_add(1) } else { 0 };
        let period = self.settings.hello_after(self.repeats);
        self.schedule.sent(now, period.interval.saturating_sub(outbox.draw_jitter()));

        for (&local, blocks) in interfaces.iter().zip(&round.blocks) {
            let hello = Hello {
                interval: Validity::at_least(period.interval),
                willingness: self.settings.willingness,
                blocks: [blocks.as_slice(), &round.extension.blocks].concat(),
            };
            let mut bodies = translator.write_hello(local, &hello, neighborhood);
            bodies.extend_from_slice(&round.extension.messages);
            let originate = |(kind, body)| outbox.originate(kind, Message::NEIGHBOR_TTL, period.hold, body);
            hellos.insert(local, bodies.into_iter().map(originate).collect());
        }
        self.last_round = Some(round);
        hellos
    }
}
