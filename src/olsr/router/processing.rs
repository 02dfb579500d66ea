//! Takes one message from a symmetric neighbour to the part that reads it (section 3.4).

use std::net::IpAddr;

use crate::cursor::Malformed;
use crate::olsr::advertiser::Advertiser;
use crate::olsr::authentication::{Authenticator, Held, Refusal, Registry, Speaker, Verdict};
use crate::olsr::bases::{Duty, LinkId, RemoteBases};
use crate::olsr::bulletin::Bulletins;
use crate::olsr::dialect::Translator;
use crate::olsr::flooding::{Flooder, Sender, Urgency};
use crate::olsr::modes::{Handling, Received, RoutingMode};
use crate::olsr::neighborhood::Neighborhood;
use crate::olsr::outbox::Outbox;
use crate::olsr::parameters::Dialect;
use crate::olsr::wire::{Kind, Message, Stamped, Topic};
use crate::time::Time;

/// How far the other bulletins of a run are taken to be ahead of its node info, as a version.
const LEAD_OVER_NODE_INFO: u64 = 1024 << u32::BITS;

/// The parts of a router that a message can affect.
pub struct Processor<'a> {
    pub dialect: Dialect,
    pub neighborhood: &'a Neighborhood,
    pub translator: &'a Translator,
    pub remote: &'a mut RemoteBases,
    pub mode: &'a mut dyn RoutingMode,
    pub advertiser: &'a mut Advertiser,
    pub flooder: &'a mut Flooder,
    pub bulletins: &'a mut Bulletins,
    pub outbox: &'a mut Outbox,
    pub authenticator: &'a mut Authenticator,
}

/// Messages that are believed.
impl Processor<'_> {
    /// Processes any message but a HELLO.
    pub fn handle_message(&mut self, now: Time, sender: Sender, item: Stamped) -> Result<(), Malformed> {
        let message = &item.message;
        let is_ours = message.originator == self.neighborhood.main_address();
        let is_overlay = self.dialect == Dialect::Overlay;
        // Step 2. Our own bulletins pass, because they may be from before a restart.
        if message.ttl == 0 || (is_ours && item.stamp.is_none()) {
            return Ok(());
        }
        // olsrd would discard a ragged body, and with it the rest of the packet that we relayed it in.
        if !message.body.len().is_multiple_of(Message::WORD_SIZE) {
            return Err(Malformed);
        }
        if is_ours && !is_overlay {
            return Ok(());
        }
        if !self.translator.understands(message.kind) {
            self.flooder.forward(now, sender, item.message.into(), None, Urgency::Routine, self.outbox);
            return Ok(());
        }
        match (message.kind, item.stamp) {
            (Kind::DIGEST | Kind::OUTLINE | Kind::SUMMARY | Kind::RECEIPT, _) => {
                self.bulletins.handle_sync(now, sender.link, message, self.remote, self.outbox)
            }
            (_, Some(stamp)) if is_ours => {
                self.bulletins.handle_own(now, stamp, message, self.advertiser);
                Ok(())
            }
            (_, Some(_)) if is_overlay => {
                self.bulletins.handle_part(now, sender, item, self.remote, self.flooder, self.outbox)
            }
            _ => self.handle_unstamped(now, sender, Stamped { stamp: None, ..item }),
        }
    }

    /// Processes a message (step 3) and considers it for forwarding (step 4), unless the mode says otherwise.
    fn handle_unstamped(
        &mut self,
        now: Time,
        mut sender: Sender,
        mut item: Stamped,
    ) -> Result<(), Malformed> {
        let progress = self.authenticator.progress_of(&item);
        let message = &item.message;
        let received = Received {
            message,
            link: sender.link,
            sender: sender.main_address,
            receiver: self.neighborhood.main_address(),
            is_first_copy: self.flooder.is_first_copy(now, message, progress.as_deref().copied()),
        };
        let mut urgency = Urgency::Routine;
        match self.mode.handle_message(now, &received, self.advertiser)? {
            Handling::Default if received.is_first_copy => {
                self.remote.learn(Topic::of(message), &message.body, now + message.validity.duration())?;
                if message.kind.lists_links() {
                    urgency = self.mode.link_list_urgency();
                }
            }
            Handling::Default => {}
            Handling::Forward(chosen) => urgency = chosen,
            Handling::ForwardInstead(changed) => item.message = changed,
            Handling::Absorb => sender.duty = Duty::Listen,
            Handling::Ignore => return Ok(()),
        }
        self.flooder.forward(now, sender, item, progress, urgency, self.outbox);
        Ok(())
    }
}

/// Messages that must be authenticated first.
impl Processor<'_> {
    /// Processes any message but a HELLO if it is authentic, and with it those that have waited for it.
    pub fn handle_untrusted(
        &mut self,
        now: Time,
        sender: Sender,
        item: Stamped,
        registry: &mut impl Registry,
    ) {
        let outcome = if !item.message.kind.is_for_neighbors() {
            self.authenticator.receive(now, sender.link, item)
        } else if item.message.originator == sender.main_address {
            let message = Message { ttl: Message::NEIGHBOR_TTL, ..item.message };
            self.handle_message(now, sender, message.into()).map_err(Refusal::from)
        } else {
            Err(Refusal::Forged)
        };
        self.authenticator.count_refusal(outcome);
        while let Some((link, item)) = self.authenticator.poll_arrival() {
            let outcome = self.handle_arrival(now, link, item, registry);
            self.authenticator.count_refusal(outcome);
        }
    }

    /// Sets who speaks for `address`. All that another has said in that name is purged.
    pub fn set_speaker(&mut self, now: Time, address: IpAddr, speaker: Option<Speaker>) {
        let earlier = self.authenticator.speaker(address).copied();
        self.authenticator.set_speaker(address, speaker);
        match (earlier, speaker) {
            (Some(earlier), Some(speaker)) if speaker.continues(&earlier) => {}
            // The node info that is held is the new speaker's.
            (_, Some(_)) => self.purge(now, address, |kind| kind != Kind::NODE_INFO),
            (_, None) => self.purge(now, address, |_| true),
        }
    }

    fn handle_arrival(
        &mut self,
        now: Time,
        link: LinkId,
        mut item: Stamped,
        registry: &mut impl Registry,
    ) -> Result<(), Refusal> {
        let Some(sender) = self.flooder.sender(link, self.neighborhood) else { return Ok(()) };
        let topic = Topic::of(&item.message);
        let is_ours = topic.originator == self.neighborhood.main_address();
        if is_ours {
            self.bulletins.keep_if_node_info(&item.message);
            // Believing a version that is no higher than ours can at most make us withdraw a bulletin that we
            // do not have, and that cancels no unstamped message.
            if item.stamp.is_none_or(|stamp| stamp.version <= self.advertiser.version(topic.kind)) {
                return Ok(self.handle_message(now, sender, item)?);
            }
        }
        let held = Held { archive: self.bulletins.archive(), duplicates: self.flooder.duplicates() };
        match self.authenticator.check(now, link, &item, held, registry)? {
            Verdict::New | Verdict::Copy | Verdict::Unsigned => {}
            // A bulletin that is held and was handed over is renewed, and starts no flood.
            Verdict::Renewal => item.mark_handed_over(),
            Verdict::Takeover => self.purge(now, topic.originator, |_| true),
            Verdict::Superseded => {
                self.bulletins.hand_over(now, link, topic);
                return Err(Refusal::Replayed);
            }
            Verdict::Wait => {
                self.authenticator.keep_waiting(now, link, item);
                return Ok(());
            }
            Verdict::Ignore => return Ok(()),
        }
        // We cannot verify the other bulletins of a run that had another key, and tunhop 0.1
        // does not purge them.
        if let Some(stamp) = item.stamp.filter(|_| is_ours && topic.kind == Kind::NODE_INFO) {
            self.advertiser.raise_floor(now, stamp.version.saturating_add(LEAD_OVER_NODE_INFO));
        }
        Ok(self.handle_message(now, sender, item)?)
    }

    /// Forgets what has been said in the name of `originator`, in the types that are chosen.
    fn purge(&mut self, now: Time, originator: IpAddr, is_chosen: impl Fn(Kind) -> bool) {
        for kind in (0..=u8::MAX).map(Kind).filter(|&kind| kind.is_signed() && is_chosen(kind)) {
            self.remote.forget(Topic { originator, kind });
        }
        self.mode.forget_member(originator);
        self.bulletins.purge(now, originator, is_chosen, self.neighborhood.link_to(originator));
        let cannot_sign = self.authenticator.speaker(originator).is_some_and(|speaker| !speaker.signs);
        self.remote.confirmations.set_exempt(originator, cannot_sign);
    }
}
