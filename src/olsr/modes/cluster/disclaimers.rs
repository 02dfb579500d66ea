//! Denies membership of the clusters whose heads list this node wrongly.
//!
//! Any member can sign a TC_Cluster that lists everyone. Each node could answer by flooding the name of its
//! true head, but such floods are what clusters save. So a node speaks only when it hears a false claim.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::olsr::advertiser::{Advertiser, Content};
use crate::olsr::tuning::MAX_LINKS;
use crate::olsr::wire::{Disclaimer, Framing, Kind};
use crate::time::Time;

/// A denial outlasts the last false claim by this long, or a head could have everyone flood one
/// again and again.
const DENIAL_HOLD: Duration = Duration::from_secs(600);

pub struct Disclaimers {
    framing: Framing,
    /// A head may go on listing a node for this long after it has left.
    grace: Duration,
    head: IpAddr,
    /// The heads that this node has left, each with the end of its grace.
    former_heads: BTreeMap<IpAddr, Time>,
    /// The heads that this node denies, each with the end of that.
    denied: BTreeMap<IpAddr, Time>,
    has_changed: bool,
}

impl Disclaimers {
    pub fn new(head: IpAddr, framing: Framing, grace: Duration) -> Self {
        Self {
            framing,
            grace,
            head,
            former_heads: BTreeMap::new(),
            denied: BTreeMap::new(),
            has_changed: false,
        }
    }

    /// Sets this node's own head, which it no longer denies.
    pub fn set_head(&mut self, now: Time, head: IpAddr) {
        self.former_heads.retain(|_, until| *until > now);
        if head != self.head && self.former_heads.len() < MAX_LINKS {
            self.former_heads.insert(self.head, now + self.grace);
        }
        self.head = head;
        self.forget(head);
    }

    /// Takes note that `head` lists this node as a member.
    pub fn handle_claim(&mut self, now: Time, head: IpAddr) {
        let is_excused = head == self.head || self.former_heads.get(&head).is_some_and(|&until| now < until);
        if !is_excused && self.denied.len() < MAX_LINKS {
            self.has_changed |= self.denied.insert(head, now + DENIAL_HOLD).is_none();
        }
    }

    /// Stops denying `head`.
    pub fn forget(&mut self, head: IpAddr) {
        self.has_changed |= self.denied.remove(&head).is_some();
    }

    /// Advertises a new Disclaimer if its list has changed.
    pub fn advertise(&mut self, now: Time, advertiser: &mut Advertiser) {
        self.has_changed |= self.denied.extract_if(.., |_, until| *until <= now).count() > 0;
        if std::mem::take(&mut self.has_changed) {
            let disclaimer = Disclaimer(self.denied.keys().copied().collect());
            let bodies = disclaimer.emit(self.framing.family, self.framing.room);
            advertiser.set(now, Kind::DISCLAIMER, Content::listing(&disclaimer.0, bodies));
        }
    }
}
