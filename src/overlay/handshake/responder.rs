//! The handshakes that other nodes began.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use tracing::debug;

use super::budget::{Budget, Source};
use super::cookie::{CookieKey, KNOCK_SIZE};
use super::credentials::Credentials;
use super::gate::{Envelope, GateTag, Incoming};
use super::noise::Exchange;
use crate::overlay::frame::Kind;
use crate::overlay::outbox::Outbox;
use crate::overlay::session::Role;
use crate::overlay::tuning::{HANDSHAKE_TIMEOUT, REMEMBERED_FRAMES};
use crate::overlay::{DropReason, KeyIndex, Session, Via};
use crate::time::Time;
use crate::trust::Entropy;

/// The first bytes of a gate tag, which are enough to tell frames apart.
type ShortTag = [u8; 8];

/// Remembers the latest [`REMEMBERED_FRAMES`] frames of one kind, to recognise a replay.
#[derive(Default)]
struct ReplayCache {
    tags: BTreeSet<ShortTag>,
    oldest_first: VecDeque<ShortTag>,
}

impl ReplayCache {
    fn shorten(tag: &GateTag) -> ShortTag {
        std::array::from_fn(|index| tag[index])
    }

    fn contains(&self, tag: &GateTag) -> bool {
        self.tags.contains(&Self::shorten(tag))
    }

    fn insert(&mut self, tag: &GateTag) {
        self.tags.insert(Self::shorten(tag));
        self.oldest_first.push_back(Self::shorten(tag));
        if self.oldest_first.len() > REMEMBERED_FRAMES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.tags.remove(&oldest);
        }
    }
}

enum Stage {
    /// The response is kept, to be sent again if the initiation is.
    Responded { exchange: Exchange, response: Vec<u8> },
    /// The session is kept, to be confirmed again if the finish is resent.
    Finished(Arc<Session>),
}

/// One handshake that has passed its initiation.
struct Pending {
    via: Via,
    source: Source,
    /// The tag of the last frame that was acted on, by which that frame is recognised when it is resent.
    last_tag: GateTag,
    stage: Stage,
    expires: Time,
}

/// A frame with a stale cookie, or for a handshake that is no longer pending, is late or recorded, and is
/// counted as replayed.
pub struct Responder {
    cookie_key: CookieKey,
    knocks: ReplayCache,
    initiations: ReplayCache,
    budget: Budget,
    pending: BTreeMap<KeyIndex, Pending>,
}

impl Responder {
    pub fn new(entropy: &mut Entropy) -> Self {
        Self {
            cookie_key: CookieKey::new(entropy),
            knocks: ReplayCache::default(),
            initiations: ReplayCache::default(),
            budget: Budget::new(),
            pending: BTreeMap::new(),
        }
    }

    pub fn has_index(&self, index: KeyIndex) -> bool {
        self.pending.contains_key(&index)
    }

    /// Answers a knock with a cookie and this run's boot id.
    pub fn handle_knock(
        &mut self,
        now: Time,
        incoming: &Incoming,
        credentials: &Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let knock = &incoming.envelope;
        let Via::Direct(from) = incoming.via else { return Err(DropReason::Malformed) };
        if knock.body.len() < KNOCK_SIZE {
            return Err(DropReason::Malformed);
        }
        if self.knocks.contains(&incoming.tag) {
            return Err(DropReason::Replayed);
        }
        self.knocks.insert(&incoming.tag);

        let cookie = self.cookie_key.issue(now, from, knock.sender);
        let body = [&cookie[..], &credentials.address_claim.boot.0].concat();
        let answer =
            Envelope { kind: Kind::Cookie, sender: KeyIndex::UNKNOWN, receiver: knock.sender, body: &body };
        outbox.send(incoming.via, credentials.gate.emit(&answer));
        debug!(via = %incoming.via, step = ?Kind::Knock, "handshake frame answered");
        Ok(())
    }

    /// Answers an initiation with a response, and keeps the handshake under `index`.
    pub fn handle_initiation(
        &mut self,
        now: Time,
        index: KeyIndex,
        source: Source,
        incoming: &Incoming,
        credentials: &mut Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let Incoming { via, envelope: ref initiation, tag } = *incoming;
        let (cookie, message) = initiation.body.split_first_chunk().ok_or(DropReason::Malformed)?;
        if let Via::Direct(from) = via
            && !self.cookie_key.accepts(now, from, initiation.sender, cookie)
        {
            return Err(DropReason::Replayed);
        }
        if self.initiations.contains(&tag) {
            return self.repeat_response(incoming, outbox);
        }
        if !self.budget.allow(now, source, self.pending.values().map(|pending| pending.source)) {
            return Err(DropReason::OverLimit);
        }
        self.initiations.insert(&tag);

        let mut exchange = Exchange::new(credentials, index, Role::Responder);
        exchange.read(message)?;
        let body = exchange.write_introduction(credentials)?;
        let envelope =
            Envelope { kind: Kind::Response, sender: index, receiver: initiation.sender, body: &body };
        let response = credentials.gate.emit(&envelope);
        outbox.send(via, response.clone());
        debug!(%via, step = ?Kind::Initiation, "handshake frame answered");

        let stage = Stage::Responded { exchange, response };
        self.pending
            .insert(index, Pending { via, source, last_tag: tag, stage, expires: now + HANDSHAKE_TIMEOUT });
        Ok(())
    }

    /// Completes a handshake, and returns the session and the path that it came by. A resent finish gets the
    /// same until the session has been used, so that a lost confirmation is sent again.
    pub fn handle_finish(
        &mut self,
        now: Time,
        incoming: &Incoming,
        credentials: &Credentials,
    ) -> Result<(Arc<Session>, Via), DropReason> {
        let pending = self.pending.get_mut(&incoming.envelope.receiver).ok_or(DropReason::Replayed)?;
        match &mut pending.stage {
            Stage::Responded { exchange, .. } => {
                let peer = exchange.read_introduction(credentials, incoming.envelope.body)?;
                let session = exchange.session(now, credentials, peer);
                pending.last_tag = incoming.tag;
                pending.stage = Stage::Finished(session.clone());
                pending.expires = now + HANDSHAKE_TIMEOUT;
                Ok((session, pending.via))
            }
            Stage::Finished(session) if pending.last_tag == incoming.tag && !session.has_opened_any() => {
                Ok((session.clone(), pending.via))
            }
            Stage::Finished(_) => Err(DropReason::Replayed),
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.budget.expire(now);
        for (_, pending) in self.pending.extract_if(.., |_, pending| pending.expires <= now) {
            if matches!(pending.stage, Stage::Responded { .. }) {
                debug!(via = %pending.via, step = ?Kind::Response, "handshake timed out");
            }
        }
    }

    /// Answers an initiation that has been seen before, if its handshake still waits for the finish.
    fn repeat_response(&self, initiation: &Incoming, outbox: &mut Outbox) -> Result<(), DropReason> {
        let is_its_handshake =
            |pending: &&Pending| pending.last_tag == initiation.tag && pending.via == initiation.via;
        match self.pending.values().find(is_its_handshake) {
            Some(Pending { stage: Stage::Responded { response, .. }, .. }) => {
                outbox.send(initiation.via, response.clone());
                Ok(())
            }
            _ => Err(DropReason::Replayed),
        }
    }
}
