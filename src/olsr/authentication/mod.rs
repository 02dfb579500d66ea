//! Checks who said what, before a flooded message is stored or relayed. It is not in the RFC.
//!
//! 1. Each message is paired with its signature. One that lacks it, or whose originator is not
//!    known yet, is kept `waiting`.
//! 2. Copies and replays are recognised without any public-key work: a bulletin's by the archive, and other
//!    messages' by their originator's `window`.
//! 3. A node info is verified with the key in it, which the registry of `members` vouches for. Any other
//!    message is verified with the key in its originator's node info.
//!
//! Each originator has a rate for what is accepted, and each link has one for what is verified in vain.

mod members;
mod waiting;
mod window;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub use self::members::{OwnKey, Refusal, Registry, Speaker};
use self::waiting::WaitingRoom;
use self::window::ReplayWindow;
use super::bases::{DuplicateSet, LinkId, Progress};
use super::bulletin::{Archive, Freshness};
use super::node_map::NodeMap;
use super::tuning::RENEWAL_MARGIN;
use super::wire::{Kind, Signature, Stamp, Stamped, Topic, Validity};
use crate::time::{Time, TokenBucket};

/// How many new messages of one originator are accepted at once.
const ORIGINATOR_BURST: u32 = 2048;
/// The time between them once the burst is spent. It allows for the most prefixes with the RFC's timers.
const ORIGINATOR_SPACING: Duration = Duration::from_millis(5);
/// How many of one link's messages may be verified in vain at once.
const FAILURE_BURST: u32 = 256;
const FAILURE_SPACING: Duration = Duration::from_millis(10);
/// A node info that takes an address over must have a lower version than this, so that it can be outbid.
const TAKEOVER_VERSION_LIMIT: u64 = 0xff00_0000 << u32::BITS;

/// A bulletin that announces no prefixes may have this many parts, which hold the most links
/// with their costs.
const MAX_USUAL_PARTS: u16 = 16;

/// A message with its stamp and its signature must fit one control frame of 2 KiB, or it could not be
/// relayed. A longer one can still arrive, in two packets.
const MAX_RELAYED_SIZE: usize = 2000;

/// What this node knows of the member at one address.
struct Originator {
    speaker: Arc<Speaker>,
    window: ReplayWindow,
    /// When the token bucket of its new messages is full again. The rest of a bucket is the
    /// same for all members.
    rate_full_at: Time,
}

impl Originator {
    fn rate(&self) -> TokenBucket {
        TokenBucket::new(ORIGINATOR_SPACING, ORIGINATOR_BURST).full_from(self.rate_full_at)
    }
}

/// What the router holds already.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    pub archive: &'a Archive,
    pub duplicates: &'a DuplicateSet,
}

impl Held<'_> {
    /// Whether an unsigned message would be no news.
    fn has_copy_of(self, now: Time, item: &Stamped) -> bool {
        match item.stamp {
            Some(stamp) => self.archive.has_copy_of(stamp, &item.message),
            None => self.duplicates.was_processed(now, &item.message),
        }
    }
}

/// What the router is to do with a message.
pub enum Verdict {
    /// It is authentic and unseen.
    New,
    /// It equals one that was authentic.
    Copy,
    /// Its content is authentic and held, so it may renew that, but its signature is not checked and must not
    /// go on. A relay of tunhop 0.1 keeps a bulletin's first signature through all its refreshes.
    Renewal,
    /// It is in the name of a member that cannot sign, and is believed.
    Unsigned,
    /// It is the node info of another member than the one whose bulletins are held. Those must go first.
    Takeover,
    /// It is a node info that a later run has replaced, though its version is higher. Its sender needs ours.
    Superseded,
    /// It lacks its signature, or the node info of its originator.
    Wait,
    /// It is out of date, as many are in any flood.
    Ignore,
}

/// The part of a router that verifies signatures.
pub struct Authenticator {
    own_address: IpAddr,
    /// The members whose node infos are held, and this node.
    originators: NodeMap<Originator>,
    /// The links that have lately brought messages that were verified in vain. A failure that an honest relay
    /// can be led into counts only against that originator's messages on the link.
    failures: BTreeMap<(LinkId, Option<IpAddr>), TokenBucket>,
    waiting: WaitingRoom,
    /// The messages that are due for [`Self::check`].
    arrivals: VecDeque<(LinkId, Stamped)>,
    refusals: Vec<Refusal>,
}

impl Authenticator {
    pub fn new(own_address: IpAddr, own_key: Option<&OwnKey>) -> Self {
        let mut authenticator = Self {
            own_address,
            originators: NodeMap::default(),
            failures: BTreeMap::new(),
            waiting: WaitingRoom::new(),
            arrivals: VecDeque::new(),
            refusals: Vec::new(),
        };
        let own = own_key.map(|own| Speaker {
            key: own.key.verifying_key(),
            run: own.run,
            signs: true,
            may_announce: true,
        });
        authenticator.set_speaker(own_address, own);
        authenticator
    }

    pub fn speaker(&self, address: IpAddr) -> Option<&Speaker> {
        self.originators.get(address).map(|originator| &*originator.speaker)
    }

    /// Sets who speaks for `address`, and has the messages that waited for it checked again.
    pub fn set_speaker(&mut self, address: IpAddr, speaker: Option<Speaker>) {
        if self.speaker(address) == speaker.as_ref() {
            return;
        }
        match speaker {
            Some(speaker) => self.add_speaker(address, speaker.into()),
            None => drop(self.originators.remove(address)),
        }
    }

    fn add_speaker(&mut self, address: IpAddr, speaker: Arc<Speaker>) {
        // A member gains no new burst by claiming to have restarted.
        let earlier = self.originators.remove(address);
        let rate_full_at = earlier.map_or(Time::ZERO, |earlier| earlier.rate_full_at);
        self.originators
            .insert(address, Originator { speaker, window: ReplayWindow::default(), rate_full_at });
        self.arrivals.extend(self.waiting.release(address));
    }

    /// Takes a flooded message or a signature from the neighbour on `link`.
    pub fn receive(&mut self, now: Time, link: LinkId, item: Stamped) -> Result<(), Refusal> {
        let message = &item.message;
        let item = if let Some(kind) = message.kind.signed_kind() {
            let signature = Signature::parse(message)?;
            let topic = Topic { originator: message.originator, kind };
            let Some(item) = self.waiting.add_signature(now, link, topic, item.stamp, signature.into())
            else {
                return Ok(());
            };
            item
        } else if message.kind.is_signed() {
            let signature = item.signature.clone().or_else(|| self.waiting.take_signature(link, &item));
            Stamped { signature, ..item }
        } else {
            return Err(Refusal::Unsigned);
        };
        self.arrivals.push_back((link, item));
        Ok(())
    }

    /// Returns the next message to [`Self::check`], as its originator sent it if its signature holds.
    pub fn poll_arrival(&mut self) -> Option<(LinkId, Stamped)> {
        let (link, mut item) = self.arrivals.pop_front()?;
        if let Some(signature) = &item.signature {
            // A bulletin with this little left is asked for again before it expires.
            let floor = item.stamp.map(|_| Validity::at_most(RENEWAL_MARGIN));
            signature.restore(&mut item.message, floor);
        }
        Some((link, item))
    }

    /// Keeps a message whose verdict was to wait.
    pub fn keep_waiting(&mut self, now: Time, link: LinkId, mut item: Stamped) {
        // Its flood will have passed by the time that it counts.
        item.mark_handed_over();
        self.waiting.add_message(now, link, item);
    }

    pub fn check(
        &mut self,
        now: Time,
        link: LinkId,
        item: &Stamped,
        held: Held,
        registry: &mut impl Registry,
    ) -> Result<Verdict, Refusal> {
        if item.size() > MAX_RELAYED_SIZE {
            return Err(Refusal::OverLimit);
        }
        if item.message.kind == Kind::NODE_INFO {
            return self.check_node_info(now, link, item, held, registry);
        }
        let Stamped { stamp, signature, message } = item;
        if !self.originators.contains(message.originator) {
            let Some(speaker) = registry.speaker_at(message.originator) else { return Ok(Verdict::Wait) };
            self.add_speaker(message.originator, speaker);
        }
        let Some(Originator { speaker, window, .. }) = self.originators.get_mut(message.originator) else {
            return Ok(Verdict::Wait);
        };
        if !is_within_quota(item, speaker) {
            return Err(Refusal::OverLimit);
        }
        let signature = match signature {
            Some(signature) if speaker.signs => signature,
            None if !speaker.signs => {
                if !held.has_copy_of(now, item) {
                    self.check_budgets(now, link, message.originator)?;
                    self.record_accepted(now, item);
                }
                return Ok(Verdict::Unsigned);
            }
            _ => return Ok(Verdict::Wait),
        };
        // A bulletin outlasts a restart, until it is outbid. Any other message counts only for its own run.
        let is_of_this_run = signature.run == speaker.run;
        let freshness = match *stamp {
            Some(stamp) => held.archive.compare(stamp, message, signature),
            None if is_of_this_run => window.compare(now, message, signature),
            None => return Ok(Verdict::Wait),
        };
        let speaker = match freshness {
            Freshness::Copy => return Ok(Verdict::Copy),
            Freshness::Repetition => return Ok(Verdict::Renewal),
            Freshness::Stale if stamp.is_some() => return Ok(Verdict::Ignore),
            Freshness::Stale => return Err(Refusal::Replayed),
            Freshness::New => speaker.clone(),
        };
        self.check_budgets(now, link, message.originator)?;
        if !registry.verifies(signature, &speaker.key, *stamp, message) {
            self.record_failure(now, link, None);
            // The member may have started again with a new key, and its node info be close behind.
            return if is_of_this_run { Err(Refusal::Forged) } else { Ok(Verdict::Wait) };
        }
        self.record_accepted(now, item);
        Ok(Verdict::New)
    }

    /// Returns how far the router has got with an unstamped message that has passed
    /// [`Self::check`], if it is signed.
    pub fn progress_of(&mut self, item: &Stamped) -> Option<&mut Progress> {
        let serial = item.signature.as_ref()?.serial;
        self.originators.get_mut(item.message.originator)?.window.progress_of(serial)
    }

    pub fn count_refusal(&mut self, outcome: Result<(), Refusal>) {
        self.refusals.extend(outcome.err());
    }

    /// Returns the reason for each message that has been refused since the last call.
    pub fn take_refusals(&mut self) -> Vec<Refusal> {
        self.refusals.extend(std::iter::repeat_n(Refusal::Unsigned, self.waiting.take_dropped()));
        std::mem::take(&mut self.refusals)
    }

    pub fn member_count(&self) -> usize {
        self.originators.len()
    }

    pub fn expire(&mut self, now: Time) {
        self.waiting.expire(now);
        self.failures.retain(|_, budget| !budget.is_full(now));
    }

    pub fn deadline(&self) -> Time {
        self.waiting.deadline()
    }

    fn check_node_info(
        &mut self,
        now: Time,
        link: LinkId,
        item: &Stamped,
        held: Held,
        registry: &mut impl Registry,
    ) -> Result<Verdict, Refusal> {
        let Stamped { stamp, signature, message } = item;
        let stamp = stamp.filter(|stamp| stamp.part == 0 && stamp.parts == 1).ok_or(Refusal::Malformed)?;
        let current = self.speaker(message.originator).copied();
        // Anyone can give an unsigned node info the highest version, so its version keeps no signed one out.
        let may_displace = signature.is_some() && current.is_some_and(|speaker| !speaker.signs);
        let is_outbid = held.archive.rules_out(Topic::of(message), stamp);
        match signature.as_ref().map(|signature| held.archive.compare(stamp, message, signature)) {
            Some(Freshness::Copy) => return Ok(Verdict::Copy),
            Some(Freshness::Repetition) => return Ok(Verdict::Renewal),
            Some(Freshness::Stale) if !may_displace => return Ok(Verdict::Ignore),
            None if is_outbid => return Ok(Verdict::Ignore),
            _ => self.check_budgets(now, link, message.originator)?,
        }

        let authenticated = Self::authenticate_node_info(item, stamp, current, registry);
        let (node_info, author) = match authenticated {
            Ok(authenticated) => authenticated,
            Err(refusal) => {
                let is_links_fault =
                    matches!(refusal, Refusal::Forged | Refusal::Malformed | Refusal::TooNew);
                self.record_failure(now, link, (!is_links_fault).then_some(message.originator));
                return match refusal {
                    Refusal::Unsigned => Ok(Verdict::Wait),
                    Refusal::Replayed => Ok(Verdict::Superseded),
                    _ => Err(refusal),
                };
            }
        };
        if message.originator == self.own_address {
            self.record_accepted(now, item);
            return Ok(Verdict::New);
        }
        let speaker = registry.admit(now, node_info);
        let is_takeover = current.is_none_or(|current| !speaker.continues(&current));
        self.set_speaker(message.originator, Some(speaker));
        let is_copy = !author.signs && held.has_copy_of(now, item);
        if !is_copy {
            self.record_accepted(now, item);
        }
        Ok(match (is_takeover, author.signs) {
            (true, _) => Verdict::Takeover,
            (false, true) => Verdict::New,
            (false, false) => Verdict::Unsigned,
        })
    }

    /// Returns a node info and its author, if it is signed exactly when it says that its author signs.
    fn authenticate_node_info<R: Registry>(
        item: &Stamped,
        stamp: Stamp,
        current: Option<Speaker>,
        registry: &mut R,
    ) -> Result<(R::NodeInfo, Speaker), Refusal> {
        let (node_info, author) = registry.read(item.message.originator, &item.message.body)?;
        match &item.signature {
            None if author.signs => return Err(Refusal::Unsigned),
            Some(signature)
                if !(author.signs && signature.is_valid(&author.key, item.stamp, &item.message)) =>
            {
                return Err(Refusal::Forged);
            }
            _ => {}
        }
        if stamp.version >= TAKEOVER_VERSION_LIMIT
            && current.is_some_and(|current| current.signs && !author.continues(&current))
        {
            return Err(Refusal::OverLimit);
        }
        Ok((node_info, author))
    }

    /// Fails if a message of `originator` from `link` is not worth verifying now.
    fn check_budgets(&self, now: Time, link: LinkId, originator: IpAddr) -> Result<(), Refusal> {
        let rate = self.originators.get(originator).map(Originator::rate);
        let failures = [None, Some(originator)].map(|originator| self.failures.get(&(link, originator)));
        let is_spent =
            rate.iter().chain(failures.into_iter().flatten()).any(|budget| now < budget.next_allowed());
        if is_spent { Err(Refusal::OverLimit) } else { Ok(()) }
    }

    fn record_failure(&mut self, now: Time, link: LinkId, originator: Option<IpAddr>) {
        let budget = self
            .failures
            .entry((link, originator))
            .or_insert(TokenBucket::new(FAILURE_SPACING, FAILURE_BURST));
        budget.record(now, FAILURE_SPACING);
    }

    fn record_accepted(&mut self, now: Time, item: &Stamped) {
        let Some(originator) = self.originators.get_mut(item.message.originator) else { return };
        let mut rate = originator.rate();
        rate.record(now, ORIGINATOR_SPACING);
        originator.rate_full_at = rate.full_at();
        match item.signature.as_ref().filter(|signature| signature.run == originator.speaker.run) {
            Some(signature) if item.stamp.is_some() => {
                originator.window.record_bulletin(now, signature.serial)
            }
            Some(signature) => originator.window.record(now, &item.message, signature.clone()),
            None => {}
        }
    }
}

/// Only announcements may be long, and a member without a grant may only withdraw those.
fn is_within_quota(item: &Stamped, speaker: &Speaker) -> bool {
    if item.message.kind.announces_prefixes() {
        speaker.may_announce
            || item.stamp.is_some_and(|stamp| stamp.is_withdrawal() && item.message.body.is_empty())
    } else {
        item.stamp.is_none_or(|stamp| stamp.parts <= MAX_USUAL_PARTS)
    }
}
