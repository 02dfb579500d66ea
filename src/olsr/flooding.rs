//! The default forwarding algorithm (section 3.4.1), which relays every type but HELLO, known or not.

use std::net::IpAddr;
use std::time::Duration;

use super::bases::{DuplicateSet, Duty, LinkId, Progress};
use super::neighborhood::Neighborhood;
use super::outbox::Outbox;
use super::parameters::{Flooding, Timers};
use super::wire::{Kind, Message, Stamped};
use crate::time::Time;

/// The symmetric neighbour that a packet came from.
#[derive(Clone, Copy)]
pub struct Sender {
    pub link: LinkId,
    pub main_address: IpAddr,
    /// Whether the neighbour relies on us to relay its floods, as an MPR selector does.
    pub duty: Duty,
    /// The position of the receiving interface among ours.
    interface: usize,
}

/// How soon a message is relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The message waits for up to MAXJITTER, and so shares a packet with others.
    Routine,
    /// The message may tell of a change. With adaptive timers it goes on almost at once.
    News,
}

/// The part of a router that decides which messages to relay, and when.
pub struct Flooder {
    rule: Flooding,
    timers: Timers,
    duplicates: DuplicateSet,
}

impl Flooder {
    pub fn new(rule: Flooding, timers: Timers, dup_hold_time: Duration) -> Self {
        Self { rule, timers, duplicates: DuplicateSet::new(dup_hold_time, rule) }
    }

    /// Returns the sender on `link`, if it is a symmetric neighbour. Floods from any other are ignored
    /// (step 1 of sections 3.4.1, 5.4, 9.5 and 12.5).
    pub fn sender(&self, link: LinkId, neighborhood: &Neighborhood) -> Option<Sender> {
        let main_address = neighborhood.symmetric_sender(link)?;
        let must_relay = self.rule == Flooding::Classical || neighborhood.selectors().contains(main_address);
        let duty = if must_relay { Duty::Relay } else { Duty::Listen };
        let interface = neighborhood.interfaces().iter().position(|&local| local == link.local).unwrap_or(0);
        Some(Sender { link, main_address, duty, interface })
    }

    pub fn duplicates(&self) -> &DuplicateSet {
        &self.duplicates
    }

    /// Whether no copy of a message has been processed yet (step 3a). `progress` is given if it is signed.
    pub fn is_first_copy(&self, now: Time, message: &Message, progress: Option<Progress>) -> bool {
        progress.map_or_else(
            || !self.duplicates.was_processed(now, message),
            |progress| progress == Progress::Unprocessed,
        )
    }

    /// Records a copy of a message, and queues it if it is ours to relay.
    pub fn forward(
        &mut self,
        now: Time,
        sender: Sender,
        item: Stamped,
        progress: Option<&mut Progress>,
        urgency: Urgency,
        outbox: &mut Outbox,
    ) {
        let message = &item.message;
        let should_relay = match progress {
            Some(progress) => progress.should_relay(message, sender.duty, self.rule),
            None => self.duplicates.should_relay(now, message, sender.interface, sender.duty),
        };
        if !should_relay {
            return;
        }
        let deadline = self.draw_deadline(now, message.kind, urgency, outbox);
        outbox.broadcast_by(deadline, Stamped { message: message.one_hop_further(), ..item });
    }

    /// Returns the time by which a message is to be relayed (section 3.5).
    pub fn draw_deadline(&self, now: Time, kind: Kind, urgency: Urgency, outbox: &mut Outbox) -> Time {
        if kind.is_awaited() {
            outbox.draw_awaited_deadline(now)
        } else if urgency == Urgency::News && self.timers == Timers::Adaptive {
            outbox.draw_news_deadline(now)
        } else {
            now + outbox.draw_jitter()
        }
    }

    /// Whether the first copy of a message decides if it is relayed, whoever sends the others.
    pub fn goes_by_first_copy(&self) -> bool {
        self.rule == Flooding::FirstCopy
    }
}
