//! The Link Set (sections 4.2.1 and 7), with link-layer notification (13) and hysteresis (14).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::olsr::hysteresis::{Hysteresis, Verdict};
use crate::olsr::parameters::{HysteresisSettings, WILL_NEVER};
use crate::olsr::tuning::MAX_LINKS;
use crate::olsr::wire::{Hello, LinkType, Message, Sequence};
use crate::time::Time;

/// A link is a pair of interface addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub local: IpAddr,
    pub remote: IpAddr,
}

/// A link tuple (section 4.2.1).
pub struct Link {
    /// The neighbour's main address. It comes from the HELLO itself, so that a link need not wait for a MID.
    pub main_address: IpAddr,
    pub willingness: u8,
    /// Until this time the link is known to work both ways (L_SYM_time).
    symmetric_until: Time,
    /// Until this time the neighbour counts as heard (L_ASYM_time).
    heard_until: Time,
    /// Until this time HELLOs declare the link lost (L_LOST_LINK_time).
    lost_until: Time,
    /// After this time the neighbour's next HELLO is overdue.
    hello_due: Time,
    /// When the tuple is forgotten (L_time).
    expires: Time,
    /// Hysteresis has not accepted the link yet (L_link_pending).
    pending: bool,
    hysteresis: Option<Hysteresis>,
}

impl Link {
    /// Returns how a HELLO lists the link, if it does (sections 6.2 and 14.2).
    pub fn link_type(&self, now: Time) -> Option<LinkType> {
        if self.lost_until > now {
            Some(LinkType::Lost)
        } else if self.pending {
            None
        } else if self.symmetric_until > now {
            Some(LinkType::Symmetric)
        } else if self.heard_until > now {
            Some(LinkType::Asymmetric)
        } else {
            Some(LinkType::Lost)
        }
    }

    /// Whether a HELLO has failed to come, which on a radio is the first sign that the neighbour has left.
    pub fn is_overdue(&self, now: Time) -> bool {
        self.hello_due <= now
    }

    /// Accepts or drops the link by its hysteresis (section 14.3, rules 1 and 2).
    fn apply(&mut self, verdict: Verdict, now: Time, hold: Duration) {
        match verdict {
            Verdict::Good => {
                self.pending = false;
                self.lost_until = Time::ZERO;
            }
            Verdict::Bad => {
                self.pending = true;
                self.lost_until = self.expires.min(now + hold);
            }
            Verdict::Undecided => {}
        }
    }

    /// Returns when the link may next change by itself.
    fn deadline(&self, now: Time) -> Time {
        let silence = self.hysteresis.as_ref().map_or(Time::NEVER, Hysteresis::deadline);
        let timers = [self.symmetric_until, self.heard_until, self.lost_until, self.hello_due, silence];
        timers.into_iter().filter(|&time| time > now).fold(self.expires, Time::min)
    }
}

/// The links on which this node hears a neighbour, or lately did.
pub struct LinkSet {
    /// NEIGHB_HOLD_TIME, at its longest: a lost link is listed for as long as anyone could believe in it.
    hold: Duration,
    hysteresis: Option<HysteresisSettings>,
    /// Whether a missing HELLO tells anything. It does not where a link layer watches the links.
    expects_hellos: bool,
    links: BTreeMap<LinkId, Link>,
    /// No link changes by itself before this.
    deadline: Time,
    changed: bool,
}

impl LinkSet {
    pub fn new(hold: Duration, hysteresis: Option<HysteresisSettings>) -> Self {
        Self {
            hold,
            hysteresis,
            expects_hellos: false,
            links: BTreeMap::new(),
            deadline: Time::NEVER,
            changed: false,
        }
    }

    /// Has a link count as overdue once a HELLO fails to come within its Htime.
    pub fn expect_hellos(&mut self) {
        self.expects_hellos = true;
    }

    /// Processes a HELLO that came over link `id` (section 7.1.1).
    pub fn handle_hello(&mut self, now: Time, id: LinkId, message: &Message, hello: &Hello) {
        self.create(id, message.originator);
        let valid_until = now + message.validity.duration();
        // An eighth more allows for delay in the sender's queue.
        let hello_due =
            if self.expects_hellos { now + hello.interval.duration() * 9 / 8 } else { Time::NEVER };
        self.update(now, id, |link, hold| {
            link.hello_due = hello_due;
            link.main_address = message.originator;
            link.willingness = hello.willingness;
            link.heard_until = valid_until;
            for listed in hello.entries().filter(|listed| listed.address == id.local) {
                match listed.link_type {
                    LinkType::Lost => link.symmetric_until = Time::ZERO,
                    LinkType::Symmetric | LinkType::Asymmetric => {
                        link.symmetric_until = valid_until;
                        link.expires = valid_until + hold;
                    }
                    LinkType::Unspecified => {}
                }
            }
            link.expires = link.expires.max(link.heard_until);
            if let Some(hysteresis) = &mut link.hysteresis {
                hysteresis.set_hello_interval(hello.interval.duration());
            }
        });
    }

    /// Counts a packet toward its link's quality, whatever it holds (section 14.3).
    pub fn handle_packet(&mut self, now: Time, id: LinkId, sequence: Sequence) {
        self.update(now, id, |link, hold| {
            if let Some(hysteresis) = &mut link.hysteresis {
                let verdict = hysteresis.handle_packet(now, sequence);
                link.apply(verdict, now, hold);
            }
        });
    }

    /// Declares a link lost, because the link layer says so (section 13).
    pub fn handle_link_down(&mut self, now: Time, id: LinkId) {
        self.update(now, id, |link, hold| {
            link.lost_until = now + hold;
            link.expires = now + hold;
        });
    }

    /// Counts a link as heard, because the link layer reports it. This deviates from the RFC, in which
    /// L_LOST_LINK_time would keep it lost. Our next HELLO then draws one from the neighbour, even if that
    /// never noticed the link go. With hysteresis the link is pending at first, as any new one is.
    pub fn handle_link_up(&mut self, now: Time, id: LinkId) {
        self.links.remove(&id);
        // The interface address stands for the main address until a HELLO tells that.
        self.create(id, id.remote);
        self.update(now, id, |link, hold| {
            link.heard_until = now + hold;
            link.expires = now + hold;
        });
    }

    /// Adds a link, unless it exists or the set is full.
    fn create(&mut self, id: LinkId, main_address: IpAddr) {
        if !self.links.contains_key(&id) && self.links.len() < MAX_LINKS {
            let link = Link {
                main_address,
                // The neighbour is not picked as an MPR before its first HELLO.
                willingness: WILL_NEVER,
                symmetric_until: Time::ZERO,
                heard_until: Time::ZERO,
                lost_until: Time::ZERO,
                hello_due: Time::NEVER,
                expires: Time::ZERO,
                pending: self.hysteresis.is_some(),
                hysteresis: self.hysteresis.map(Hysteresis::new),
            };
            self.links.insert(id, link);
            self.changed = true;
        }
    }

    /// Applies `change` to a link, if it exists, and notes what that means for `changed` and `deadline`.
    /// `change` is given the holding time.
    fn update(&mut self, now: Time, id: LinkId, change: impl FnOnce(&mut Link, Duration)) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let state =
            |link: &Link| (link.link_type(now), link.is_overdue(now), link.main_address, link.willingness);
        let before = state(link);
        change(link, self.hold);
        self.changed |= state(link) != before;
        self.deadline = self.deadline.min(link.deadline(now));
    }

    pub fn expire(&mut self, now: Time) {
        if now < self.deadline {
            return;
        }
        for link in self.links.values_mut() {
            if let Some(hysteresis) = &mut link.hysteresis {
                let verdict = hysteresis.handle_timeout(now);
                link.apply(verdict, now, self.hold);
            }
        }
        self.links.retain(|_, link| link.expires > now);
        self.deadline = self.links.values().map(|link| link.deadline(now)).min().unwrap_or(Time::NEVER);
        self.changed = true;
    }

    pub fn contains(&self, id: LinkId) -> bool {
        self.links.contains_key(&id)
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().map(|(&id, link)| (id, link))
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Whether a link may have changed its state since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::wire::{Kind, LinkBlock, LinkCode, NeighborType, Validity};
    use crate::testing::{host, message, seconds};

    const HOLD: Duration = Duration::from_secs(6);

    fn id() -> LinkId {
        LinkId { local: host(1), remote: host(2) }
    }

    /// Delivers a HELLO, valid for 6 s, in packet number `at`.
    fn hear(links: &mut LinkSet, at: u64, lists_us: Option<LinkType>) {
        let block =
            |link| LinkBlock { code: LinkCode::new(link, NeighborType::Symmetric), addresses: vec![host(1)] };
        let hello = Hello {
            interval: Validity(5),
            willingness: 3,
            blocks: lists_us.map(block).into_iter().collect(),
        };
        links.handle_hello(seconds(at), id(), &message(Kind::HELLO, host(2), &[]), &hello);
        links.handle_packet(seconds(at), id(), Sequence(at as u16));
    }

    fn state(links: &mut LinkSet, at: u64) -> Option<LinkType> {
        links.expire(seconds(at));
        links.get(id())?.link_type(seconds(at))
    }

    #[test]
    fn a_link_is_heard_then_symmetric_then_lost_then_gone() {
        let mut links = LinkSet::new(HOLD, None);
        hear(&mut links, 1, None);
        assert_eq!(state(&mut links, 1), Some(LinkType::Asymmetric));
        hear(&mut links, 2, Some(LinkType::Asymmetric));
        assert_eq!(state(&mut links, 7), Some(LinkType::Symmetric));
        assert_eq!(state(&mut links, 8), Some(LinkType::Lost));
        assert_eq!(state(&mut links, 14), None);
    }

    #[test]
    fn a_neighbor_that_lost_us_ends_the_symmetry() {
        let mut links = LinkSet::new(HOLD, None);
        hear(&mut links, 1, Some(LinkType::Symmetric));
        hear(&mut links, 2, Some(LinkType::Lost));
        assert_eq!(state(&mut links, 2), Some(LinkType::Asymmetric));
    }

    #[test]
    fn the_link_layer_overrules_hellos_until_it_reports_the_link_back() {
        let mut links = LinkSet::new(HOLD, None);
        hear(&mut links, 1, Some(LinkType::Symmetric));
        links.handle_link_down(seconds(2), id());
        hear(&mut links, 3, Some(LinkType::Symmetric));
        assert_eq!(state(&mut links, 3), Some(LinkType::Lost));
        links.handle_link_up(seconds(3), id());
        hear(&mut links, 4, Some(LinkType::Symmetric));
        assert_eq!(state(&mut links, 4), Some(LinkType::Symmetric));
    }

    #[test]
    fn hysteresis_takes_three_packets_to_accept_and_two_silences_to_drop() {
        let mut links = LinkSet::new(HOLD, Some(HysteresisSettings::default()));
        let states = [1, 2, 3].map(|at| {
            hear(&mut links, at, Some(LinkType::Symmetric));
            state(&mut links, at)
        });
        assert_eq!(states, [None, None, Some(LinkType::Symmetric)]);
        assert_eq!(state(&mut links, 6), Some(LinkType::Symmetric));
        assert_eq!(state(&mut links, 8), Some(LinkType::Lost));
    }
}
