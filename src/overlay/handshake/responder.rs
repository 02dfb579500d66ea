//! The handshakes that others began.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::gate::GateTag;
use super::noise::Exchange;
use super::{Envelope, Local};
use crate::overlay::frame::Kind;
use crate::overlay::tuning::{
    COOKIE_PERIOD, HANDSHAKE_BURST, HANDSHAKE_SPACING, HANDSHAKE_TIMEOUT, MAX_HANDSHAKES, REMEMBERED_FRAMES,
};
use crate::overlay::{DropReason, Endpoint, KeyIndex, Session, Via};
use crate::time::{Time, TokenBucket};
use crate::trust::{Entropy, derive};

pub const COOKIE_SIZE: usize = 16;
/// A knock is as long as its answer, so that it amplifies nothing.
pub const KNOCK_SIZE: usize = COOKIE_SIZE + 8;

/// The latest frames, by a part of their tags.
#[derive(Default)]
struct Seen {
    tags: BTreeSet<[u8; 8]>,
    by_age: VecDeque<[u8; 8]>,
}

impl Seen {
    fn short(tag: &GateTag) -> [u8; 8] {
        std::array::from_fn(|index| tag[index])
    }

    fn check(&self, tag: &GateTag) -> Result<(), DropReason> {
        if self.tags.contains(&Self::short(tag)) { Err(DropReason::Replayed) } else { Ok(()) }
    }

    fn insert(&mut self, tag: &GateTag) {
        self.tags.insert(Self::short(tag));
        self.by_age.push_back(Self::short(tag));
        if self.by_age.len() > REMEMBERED_FRAMES
            && let Some(oldest) = self.by_age.pop_front()
        {
            self.tags.remove(&oldest);
        }
    }
}

enum Stage {
    Responded(Exchange, Vec<u8>),
    Finished(Arc<Session>),
}

struct Pending {
    via: Via,
    /// Of the last frame that we acted on, to recognise it when it is resent.
    tag: GateTag,
    stage: Stage,
    expires: Time,
}

pub struct Responder {
    cookie_key: Zeroizing<[u8; 32]>,
    knocks: Seen,
    initiations: Seen,
    rate: TokenBucket,
    pending: BTreeMap<KeyIndex, Pending>,
}

impl Responder {
    pub fn new(entropy: &mut Entropy) -> Self {
        Self {
            cookie_key: entropy.array().into(),
            knocks: Seen::default(),
            initiations: Seen::default(),
            rate: TokenBucket::new(HANDSHAKE_SPACING, HANDSHAKE_BURST),
            pending: BTreeMap::new(),
        }
    }

    pub fn has_index(&self, index: KeyIndex) -> bool {
        self.pending.contains_key(&index)
    }

    fn cookie(&self, now: Time, periods_ago: u64, from: Endpoint, sender: KeyIndex) -> [u8; COOKIE_SIZE] {
        let period = ((now - Time::ZERO).as_secs() / COOKIE_PERIOD.as_secs()).wrapping_sub(periods_ago);
        let digest = derive(&*self.cookie_key, format!("{period} {} {sender:?}", from.remote).as_bytes());
        std::array::from_fn(|index| digest[index])
    }

    pub fn handle_knock(
        &mut self,
        now: Time,
        local: &mut Local,
        via: Via,
        envelope: &Envelope,
        tag: GateTag,
    ) -> Result<(), DropReason> {
        let (Via::Direct(from), KNOCK_SIZE..) = (via, envelope.body.len()) else {
            return Err(DropReason::Malformed);
        };
        self.knocks.check(&tag)?;
        self.knocks.insert(&tag);
        let body = [&self.cookie(now, 0, from, envelope.sender)[..], &local.address_claim.boot.0].concat();
        let cookie = Envelope {
            kind: Kind::Cookie,
            sender: KeyIndex::default(),
            receiver: envelope.sender,
            body: &body,
        };
        local.send(via, local.gate.emit(&cookie));
        Ok(())
    }

    pub fn handle_initiation(
        &mut self,
        now: Time,
        local: &mut Local,
        index: KeyIndex,
        via: Via,
        envelope: &Envelope,
        tag: GateTag,
    ) -> Result<(), DropReason> {
        let (cookie, message) = envelope.body.split_first_chunk().ok_or(DropReason::Malformed)?;
        if let Via::Direct(from) = via
            && !(0..2).any(|periods_ago| self.cookie(now, periods_ago, from, envelope.sender) == *cookie)
        {
            return Err(DropReason::Replayed);
        }
        if let Err(replayed) = self.initiations.check(&tag) {
            let resent = self.pending.values().find(|pending| pending.tag == tag && pending.via == via);
            let Some(Pending { stage: Stage::Responded(_, response), .. }) = resent else {
                return Err(replayed);
            };
            local.send(via, response.clone());
            return Ok(());
        }
        if self.pending.len() >= MAX_HANDSHAKES || !self.rate.allow(now) {
            return Err(DropReason::OverLimit);
        }
        self.initiations.insert(&tag);
        let mut exchange = Exchange::new(local, index, false);
        exchange.read(message)?;
        let body = exchange.write_introduction(local)?;
        let response = local.gate.emit(&Envelope {
            kind: Kind::Response,
            sender: index,
            receiver: envelope.sender,
            body: &body,
        });
        local.send(via, response.clone());
        self.pending.insert(
            index,
            Pending {
                via,
                tag,
                stage: Stage::Responded(exchange, response),
                expires: now + HANDSHAKE_TIMEOUT,
            },
        );
        Ok(())
    }

    /// Returns the session and its way, and does so again for a repeat until the session has been used.
    pub fn handle_finish(
        &mut self,
        now: Time,
        local: &Local,
        envelope: &Envelope,
        tag: GateTag,
    ) -> Result<(Arc<Session>, Via), DropReason> {
        let pending = self.pending.get_mut(&envelope.receiver).ok_or(DropReason::Replayed)?;
        match &mut pending.stage {
            Stage::Responded(exchange, _) => {
                let peer = exchange.read_introduction(local, envelope.body)?;
                let session = exchange.session(now, local, peer);
                (pending.tag, pending.stage, pending.expires) =
                    (tag, Stage::Finished(session.clone()), now + HANDSHAKE_TIMEOUT);
                Ok((session, pending.via))
            }
            Stage::Finished(session) if pending.tag == tag && !session.has_opened_any() => {
                Ok((session.clone(), pending.via))
            }
            Stage::Finished(_) => Err(DropReason::Replayed),
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.pending.retain(|_, pending| now < pending.expires);
    }
}
