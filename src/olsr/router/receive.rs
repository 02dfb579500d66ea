//! Packet processing and message flooding (section 3.4).

use std::net::IpAddr;

use super::Router;
use crate::cursor::Malformed;
use crate::olsr::bases::LinkId;
use crate::olsr::bulletin::{Filed, Stamped};
use crate::olsr::schedule::jitter;
use crate::olsr::settings::{Dialect, Flooding, Mode};
use crate::olsr::tuning::NEWS_JITTER;
use crate::olsr::wire::{Ballot, Digest, Kind, LinkType, Message, Packet, Stamp, Summary};
use crate::time::Time;

/// A symmetric neighbour that a packet came from.
#[derive(Clone, Copy)]
struct Sender {
    link: LinkId,
    main: IpAddr,
    /// It relies on us to relay its floods.
    is_selector: bool,
}

fn is_hello(message: &Message) -> bool {
    [Kind::HELLO, Kind::LQ_HELLO].contains(&message.kind)
}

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
        self.handle_parsed(now, local, remote, &Packet::parse(self.family, bytes)?)
    }

    pub fn handle_parsed(
        &mut self,
        now: Time,
        local: IpAddr,
        remote: IpAddr,
        packet: &Packet,
    ) -> Result<(), Malformed> {
        let link = LinkId { local, remote };
        self.expire(now);
        self.duplicates.prefetch(&packet.messages);
        let (mut outcome, mut sender) = (Ok(()), self.sender(link));
        for (stamp, message) in Stamped::pair(&packet.messages) {
            outcome = outcome.and(self.handle_message(now, link, sender, stamp, message));
            if is_hello(message) {
                sender = self.sender(link);
            }
        }
        self.neighborhood.links.handle_packet(now, link, packet.sequence);
        self.receptions.entry(link).and_modify(|reception| reception.on_packet(now, packet.sequence));
        self.settle(now);
        outcome
    }

    fn sender(&self, link: LinkId) -> Option<Sender> {
        let main = self.neighborhood.symmetric_sender(link)?;
        let is_selector =
            self.settings.flooding == Flooding::Classical || self.neighborhood.selectors.contains(main);
        Some(Sender { link, main, is_selector })
    }

    fn handle_message(
        &mut self,
        now: Time,
        link: LinkId,
        sender: Option<Sender>,
        stamp: Option<Stamp>,
        message: &Message,
    ) -> Result<(), Malformed> {
        let is_ours = message.originator == self.main_address();
        // Step 2. Our own bulletins pass: they may be from before a restart.
        if message.ttl == 0 || (is_ours && stamp.is_none()) {
            return Ok(());
        }
        if is_hello(message) {
            return if is_ours || message.hops > 0 { Ok(()) } else { self.handle_hello(now, link, message) };
        }
        // Sections 3.4.1, 5.4, 9.5 and 12.5, step 1 of each.
        let Some(sender) = sender else { return Ok(()) };
        match (message.kind, stamp) {
            // olsrd would discard it, and with it the rest of the packet that we relayed it in.
            _ if !message.body.len().is_multiple_of(4) => return Err(Malformed),
            _ if self.settings.dialect != Dialect::Overlay && is_ours => {}
            (kind, _) if !self.reads(kind) => self.relay(now, link, None, message, sender.is_selector, false),
            (Kind::DIGEST, _) => {
                self.synchronizer.handle_digest(now, link, Digest::parse(&message.body)?, &self.archive)
            }
            (Kind::SUMMARY, _) => {
                let summary = Summary::parse(self.family, &message.body)?;
                self.synchronizer.handle_summary(now, link, &summary, &self.archive, &mut self.outbox);
            }
            (kind, Some(stamp)) if is_ours => {
                if kind == Kind::NODE_INFO {
                    self.echo = Some(message.body.clone());
                }
                let believed_until = now + message.validity.duration();
                self.advertiser.handle_own(
                    now,
                    kind,
                    stamp,
                    believed_until,
                    self.archive.contains((message.originator, kind)),
                );
            }
            (_, Some(stamp)) if self.settings.dialect == Dialect::Overlay => {
                return self.handle_bulletin(now, sender, stamp, message);
            }
            _ => return self.handle_plain(now, sender, message),
        }
        Ok(())
    }

    /// Steps 3 and 4.
    fn handle_plain(&mut self, now: Time, sender: Sender, message: &Message) -> Result<(), Malformed> {
        let (mut shortened, mut is_our_duty, mut is_news) = (None, sender.is_selector, false);
        match (message.kind, &mut self.cluster) {
            (Kind::BALLOT, Some(cluster)) if message.originator == sender.main => {
                cluster.election.handle_ballot(sender.main, Ballot::parse(self.family, &message.body)?)
            }
            // The paper reads a neighbouring cluster's TCs too. Routes by them could lead out of a
            // cluster and be sent back in.
            (kind, Some(cluster)) if kind.lists_links() && !cluster.election.is_fellow(sender.main) => {
                return Ok(());
            }
            (Kind::TC_CLUSTER, _) => {
                self.handle_tc_cluster(now, sender.link, message)?;
                is_news = true;
            }
            (Kind::ROUTE, _) => {
                shortened = self.handle_route(now, sender.link, message)?;
                is_our_duty &= shortened.is_some();
            }
            _ if self.duplicates.was_processed(now, message) => {}
            (kind, _) => {
                self.remote.learn(message, now + message.validity.duration())?;
                is_news = kind.lists_links() && self.settings.mode != Mode::Olsr;
            }
        }
        self.relay(now, sender.link, None, shortened.as_ref().unwrap_or(message), is_our_duty, is_news);
        Ok(())
    }

    fn handle_hello(&mut self, now: Time, link: LinkId, message: &Message) -> Result<(), Malformed> {
        let Some(hello) = self.read_hello(link, message)? else { return Ok(()) };
        self.neighborhood.handle_hello(now, link, message, &hello, &self.remote.interfaces);
        if let (Some(cluster), Some(head)) = (&mut self.cluster, hello.clusterhead()) {
            cluster.election.handle_head(message.originator, head);
        }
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
        sender: Sender,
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
            self.duplicates.forget(now, message);
        }
        // No flood is under way for what was handed over, so we start one if anyone else can hear it.
        let is_our_duty = match stamp.handed_over {
            true => self.neighborhood.symmetric().nth(1).is_some(),
            false => sender.is_selector,
        };
        self.relay(
            now,
            sender.link,
            Some(Stamp { handed_over: false, ..stamp }),
            message,
            is_our_duty,
            is_news,
        );
        outcome
    }

    /// The default forwarding algorithm (section 3.4.1), for every type but HELLO, known or not.
    fn relay(
        &mut self,
        now: Time,
        link: LinkId,
        stamp: Option<Stamp>,
        message: &Message,
        is_our_duty: bool,
        is_news: bool,
    ) {
        let interface =
            self.neighborhood.interfaces().iter().position(|&local| local == link.local).unwrap_or(0);
        if self.duplicates.should_relay(now, message, interface, is_our_duty) {
            let deadline = if message.kind == Kind::ROUTE {
                self.route_deadline(now)
            } else if is_news && self.is_adaptive() {
                (now + jitter(&mut self.rng, NEWS_JITTER)).max(self.outbox.storm_pause())
            } else {
                now + jitter(&mut self.rng, self.settings.max_jitter)
            };
            self.outbox.broadcast_by(deadline, Stamped { stamp, message: message.one_hop_further() });
        }
    }
}
