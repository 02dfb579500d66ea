//! Packet processing and message flooding (section 3.4).

use std::net::IpAddr;

use super::Router;
use crate::cursor::Malformed;
use crate::olsr::bases::LinkId;
use crate::olsr::bulletin::{Filed, Stamped};
use crate::olsr::schedule::jitter;
use crate::olsr::tuning::NEWS_JITTER;
use crate::olsr::wire::{Digest, Hello, Kind, LinkType, Message, Packet, Stamp, Summary};
use crate::time::Time;

impl Router {
    /// Takes a packet that interface `local` received from interface `remote`.
    /// One malformed body is reported, and does not cost the packet's other messages.
    pub fn handle_packet(
        &mut self,
        now: Time,
        local: IpAddr,
        remote: IpAddr,
        bytes: &[u8],
    ) -> Result<(), Malformed> {
        let link = LinkId { local, remote };
        let packet = Packet::parse(self.family, bytes)?;
        self.expire(now);
        let mut outcome = Ok(());
        for item in Stamped::pair(packet.messages) {
            outcome = outcome.and(self.handle_message(now, link, item));
        }
        self.neighborhood.links.handle_packet(now, link, packet.sequence);
        self.settle(now);
        outcome
    }

    fn handle_message(&mut self, now: Time, link: LinkId, item: Stamped) -> Result<(), Malformed> {
        let message = &item.message;
        let is_ours = message.originator == self.main_address();
        // Step 2. Our own bulletins pass: they may be from before a restart.
        if message.ttl == 0 || (is_ours && item.stamp.is_none()) {
            return Ok(());
        }
        if message.kind == Kind::HELLO {
            return if is_ours { Ok(()) } else { self.handle_hello(now, link, message) };
        }
        // Sections 3.4.1, 5.4, 9.5 and 12.5, step 1 of each.
        let Some(sender) = self.neighborhood.symmetric_sender(link) else { return Ok(()) };
        match (message.kind, item.stamp) {
            (Kind::DIGEST, _) => {
                self.synchronizer.handle_digest(now, link, Digest::parse(&message.body)?, &self.archive)
            }
            (Kind::SUMMARY, _) => {
                let summary = Summary::parse(self.family, &message.body)?;
                self.synchronizer.handle_summary(now, link, &summary, &self.archive, &mut self.outbox);
            }
            (kind, Some(stamp)) if is_ours => {
                let believed_until = now + message.validity.duration();
                self.advertiser.handle_own(
                    now,
                    kind,
                    stamp,
                    believed_until,
                    self.archive.contains(item.topic()),
                );
            }
            (_, Some(stamp)) => return self.handle_bulletin(now, link, sender, stamp, message),
            (_, None) => {
                // Step 3.
                if !self.duplicates.was_processed(now, message) {
                    self.remote.learn(message, now + message.validity.duration())?;
                }
                let from_selector = self.neighborhood.selectors.contains(sender);
                self.relay(now, link, item, from_selector, false);
            }
        }
        Ok(())
    }

    fn handle_hello(&mut self, now: Time, link: LinkId, message: &Message) -> Result<(), Malformed> {
        let hello = Hello::parse(self.family, &message.body)?;
        self.neighborhood.handle_hello(now, link, message, &hello, &self.remote.interfaces);
        if hello
            .entries()
            .any(|(address, link_type, _)| address == link.local && link_type == LinkType::Asymmetric)
        {
            self.insist_on_hello(now);
        }
        Ok(())
    }

    fn handle_bulletin(
        &mut self,
        now: Time,
        link: LinkId,
        sender: IpAddr,
        stamp: Stamp,
        message: &Message,
    ) -> Result<(), Malformed> {
        let mut outcome = Ok(());
        let is_news = match self.archive.file(now, stamp, message) {
            Filed::Refused => return Ok(()),
            Filed::Known if stamp.handed_over => return Ok(()),
            Filed::Known => false,
            Filed::Part => true,
            Filed::Whole(messages) => {
                // The tuples last as long as the archive keeps their bulletin.
                self.remote.forget((message.originator, message.kind));
                outcome = messages.iter().try_for_each(|part| self.remote.learn(part, Time::NEVER));
                true
            }
        };
        if is_news {
            self.duplicates.forget(message);
        }
        // No flood is under way for what was handed over, so we start one if anyone else can hear it.
        let is_our_duty = match stamp.handed_over {
            true => self.neighborhood.symmetric().nth(1).is_some(),
            false => self.neighborhood.selectors.contains(sender),
        };
        let item = Stamped { stamp: Some(Stamp { handed_over: false, ..stamp }), message: message.clone() };
        self.relay(now, link, item, is_our_duty, is_news);
        outcome
    }

    /// The default forwarding algorithm (section 3.4.1), for every type but HELLO, known or not.
    fn relay(&mut self, now: Time, link: LinkId, item: Stamped, is_our_duty: bool, is_news: bool) {
        let interface =
            self.neighborhood.interfaces().iter().position(|&local| local == link.local).unwrap_or(0);
        if self.duplicates.should_relay(now, &item.message, interface, is_our_duty) {
            let deadline = if is_news && self.is_adaptive() {
                (now + jitter(&mut self.rng, NEWS_JITTER)).max(self.outbox.storm_pause())
            } else {
                now + jitter(&mut self.rng, self.settings.max_jitter)
            };
            let relayed = Stamped { message: item.message.one_hop_further(), ..item };
            self.outbox.broadcast_by(deadline, relayed);
        }
    }
}
