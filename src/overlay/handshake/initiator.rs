//! The handshakes that this node began.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::cookie::{Cookie, NO_COOKIE};
use super::credentials::Credentials;
use super::gate::{Envelope, Incoming};
use super::knock;
use super::noise::Exchange;
use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::outbox::Outbox;
use crate::overlay::session::Role;
use crate::overlay::tuning::{
    HANDSHAKE_TIMEOUT, KNOCKS_BEFORE_TCP, KNOCKS_PER_NOTICE, MAX_HANDSHAKES, RESEND_MAX, RESEND_MIN,
};
use crate::overlay::{DropReason, Endpoint, KeyIndex, Session, Via};
use crate::time::Time;
use crate::trust::{BootId, NodeId};

/// What a handshake is for. It is displayed as the other side's address, since its name is not known yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// A link to whichever member listens at `address`.
    Dial { address: SocketAddr, tries_tcp: bool },
    /// New keys with this member.
    Keys(NodeId),
}

impl fmt::Display for Goal {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Dial { address, .. } => address.fmt(formatter),
            Self::Keys(id) => id.fmt(formatter),
        }
    }
}

/// The frame that an attempt has sent last, and resends until it is answered.
enum Stage {
    Knocking,
    Initiated {
        exchange: Exchange,
        frame: Vec<u8>,
    },
    /// The session opens frames already, and seals none until the responder has used it.
    Finished {
        session: Arc<Session>,
        frame: Vec<u8>,
    },
}

impl Stage {
    fn kind(&self) -> Kind {
        match self {
            Self::Knocking => Kind::Knock,
            Self::Initiated { .. } => Kind::Initiation,
            Self::Finished { .. } => Kind::Finish,
        }
    }
}

/// One handshake.
struct Attempt {
    index: KeyIndex,
    goal: Goal,
    via: Via,
    stage: Stage,
    resend_at: Time,
    resend_gap: Duration,
    give_up_at: Time,
    frames_sent: u32,
}

impl Attempt {
    fn is_knocking(&self) -> bool {
        matches!(self.stage, Stage::Knocking)
    }

    /// Returns where the next knock goes by TCP too, if it does.
    fn tcp_endpoint(&self) -> Option<Endpoint> {
        let Goal::Dial { address, tries_tcp: true } = self.goal else { return None };
        let is_due = self.is_knocking() && self.frames_sent >= KNOCKS_BEFORE_TCP;
        is_due.then(|| Endpoint { is_tcp: true, ..address.into() })
    }

    /// Moves on to `stage`, and sends its frame.
    fn enter(&mut self, now: Time, stage: Stage, credentials: &mut Credentials, outbox: &mut Outbox) {
        self.stage = stage;
        self.resend_gap = RESEND_MIN;
        // A dial knocks until it is answered or called off.
        let never_gives_up = self.is_knocking() && matches!(self.goal, Goal::Dial { .. });
        self.give_up_at = if never_gives_up { Time::NEVER } else { now + HANDSHAKE_TIMEOUT };
        debug!(peer = %self.goal, via = %self.via, step = ?self.stage.kind(), "handshake frame sent");
        self.send(now, credentials, outbox);
    }

    fn send(&mut self, now: Time, credentials: &mut Credentials, outbox: &mut Outbox) {
        let frame = match &self.stage {
            Stage::Knocking => self.new_knock(credentials),
            Stage::Initiated { frame, .. } | Stage::Finished { frame, .. } => frame.clone(),
        };
        if let Some(by_tcp) = self.tcp_endpoint() {
            outbox.send(Via::Direct(by_tcp), self.new_knock(credentials));
        }
        outbox.send(self.via, frame);
        self.frames_sent = self.frames_sent.saturating_add(1);
        self.resend_at = now + self.resend_gap;
        self.resend_gap = (self.resend_gap * 2).min(RESEND_MAX);
    }

    fn new_knock(&self, credentials: &mut Credentials) -> Vec<u8> {
        let body = knock::body(&credentials.identity, &mut credentials.entropy);
        let knock =
            Envelope { kind: Kind::Knock, sender: self.index, receiver: KeyIndex::UNKNOWN, body: &body };
        credentials.gate.emit(&knock)
    }

    fn initiate(
        &mut self,
        now: Time,
        cookie: Cookie,
        credentials: &mut Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let mut exchange = Exchange::new(credentials, self.index, Role::Initiator);
        let body = [&cookie[..], &exchange.write(&[])?].concat();
        let initiation =
            Envelope { kind: Kind::Initiation, sender: self.index, receiver: KeyIndex::UNKNOWN, body: &body };
        let frame = credentials.gate.emit(&initiation);
        self.enter(now, Stage::Initiated { exchange, frame }, credentials, outbox);
        Ok(())
    }
}

/// An answer that fits no attempt in its present stage is a duplicate or is late, and is counted as replayed.
#[derive(Default)]
pub struct Initiator {
    attempts: BTreeMap<KeyIndex, Attempt>,
}

impl Initiator {
    pub fn is_pursuing(&self, goal: Goal) -> bool {
        self.attempts.values().any(|attempt| attempt.goal == goal)
    }

    pub fn has_index(&self, index: KeyIndex) -> bool {
        self.attempts.contains_key(&index)
    }

    pub fn begin(
        &mut self,
        now: Time,
        index: KeyIndex,
        goal: Goal,
        via: Via,
        credentials: &mut Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        if self.attempts.len() >= MAX_HANDSHAKES {
            debug!(peer = %goal, "handshake not started, because too many are under way");
            return Err(DropReason::OverLimit);
        }
        let mut attempt = Attempt {
            index,
            goal,
            via,
            stage: Stage::Knocking,
            resend_at: now,
            resend_gap: RESEND_MIN,
            give_up_at: now,
            frames_sent: 0,
        };
        match via {
            Via::Direct(_) => attempt.enter(now, Stage::Knocking, credentials, outbox),
            Via::Relayed(_) => attempt.initiate(now, NO_COOKIE, credentials, outbox)?,
        }
        self.attempts.insert(index, attempt);
        Ok(())
    }

    pub fn retain_knocks(&mut self, is_wanted: impl Fn(Goal) -> bool) {
        self.attempts.retain(|_, attempt| !attempt.is_knocking() || is_wanted(attempt.goal));
    }

    pub fn resend_soon(&mut self, now: Time) {
        for attempt in self.attempts.values_mut() {
            attempt.resend_at = now;
            attempt.resend_gap = RESEND_MIN;
        }
    }

    /// Returns where knocks are about to go again that have long had no answer. Each comes up once in
    /// [`KNOCKS_PER_NOTICE`] knocks.
    pub fn silent_endpoints(&self, now: Time) -> Vec<Endpoint> {
        let is_due = |attempt: &&Attempt| {
            attempt.is_knocking()
                && attempt.resend_at <= now
                && attempt.frames_sent.is_multiple_of(KNOCKS_PER_NOTICE)
        };
        let mut endpoints = Vec::new();
        for attempt in self.attempts.values().filter(is_due) {
            if let Via::Direct(endpoint) = attempt.via {
                endpoints.push(endpoint);
            }
            endpoints.extend(attempt.tcp_endpoint());
        }
        endpoints
    }

    /// Starts each handshake again under the keys of a new generation. One that is finished may be in use at
    /// the other end already, and so waits a little longer for its confirmation.
    pub fn restart(&mut self, now: Time, credentials: &mut Credentials, outbox: &mut Outbox) {
        for (index, mut attempt) in std::mem::take(&mut self.attempts) {
            if let Stage::Finished { .. } = attempt.stage {
                attempt.give_up_at = attempt.give_up_at.min(now + RESEND_MAX);
                self.attempts.insert(index, attempt);
            } else if let Err(reason) = self.begin(now, index, attempt.goal, attempt.via, credentials, outbox)
            {
                outbox.count_drop(reason);
            }
        }
    }

    /// Goes on to the initiation, unless the attempt is a dial and `should_go_on` objects to who has
    /// answered.
    pub fn handle_cookie(
        &mut self,
        now: Time,
        incoming: &Incoming,
        should_go_on: impl FnOnce(SocketAddr, BootId) -> bool,
        credentials: &mut Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let Via::Direct(from) = incoming.via else { return Err(DropReason::Malformed) };
        let index = incoming.envelope.receiver;
        let attempt = self.attempts.get_mut(&index).filter(|attempt| attempt.is_knocking());
        let attempt = attempt.ok_or(DropReason::Replayed)?;
        let mut input = Cursor(incoming.envelope.body);
        let cookie = input.array()?;
        let boot = BootId(input.array()?);

        if let Goal::Dial { address, .. } = attempt.goal
            && !should_go_on(address, boot)
        {
            debug!(peer = %address, "handshake not needed, because a neighbour or this node itself answered");
            self.attempts.remove(&index);
            return Ok(());
        }
        // Knocks may have gone by both UDP and TCP. The rest goes the way that was answered.
        if let Via::Direct(endpoint) = &mut attempt.via {
            endpoint.is_tcp = from.is_tcp;
        }
        attempt.initiate(now, cookie, credentials, outbox)
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        incoming: &Incoming,
        credentials: &mut Credentials,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let response = &incoming.envelope;
        let attempt = self.attempts.get_mut(&response.receiver).ok_or(DropReason::Replayed)?;
        let Stage::Initiated { exchange, .. } = &mut attempt.stage else { return Err(DropReason::Replayed) };
        let peer = exchange.read_introduction(credentials, response.body)?;
        let body = exchange.write_introduction(credentials)?;
        let session = exchange.session(now, credentials, peer);
        let finish =
            Envelope { kind: Kind::Finish, sender: attempt.index, receiver: response.sender, body: &body };
        let frame = credentials.gate.emit(&finish);
        attempt.enter(now, Stage::Finished { session, frame }, credentials, outbox);
        Ok(())
    }

    pub fn confirm(&mut self, session: &Session) -> Option<Via> {
        self.attempts.remove(&session.terms.local_index).map(|attempt| attempt.via)
    }

    pub fn unconfirmed(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.attempts.values().filter_map(|attempt| match &attempt.stage {
            Stage::Finished { session, .. } => Some(session),
            _ => None,
        })
    }

    pub fn handle_timeout(&mut self, now: Time, credentials: &mut Credentials, outbox: &mut Outbox) {
        for (_, attempt) in self.attempts.extract_if(.., |_, attempt| attempt.give_up_at <= now) {
            debug!(peer = %attempt.goal, via = %attempt.via, step = ?attempt.stage.kind(), "handshake timed out");
            // The packet threads may hold its unconfirmed session.
            outbox.mark_changed();
        }
        for attempt in self.attempts.values_mut().filter(|attempt| attempt.resend_at <= now) {
            let step = attempt.stage.kind();
            debug!(peer = %attempt.goal, via = %attempt.via, ?step, "handshake frame unanswered, and resent");
            attempt.send(now, credentials, outbox);
        }
    }

    pub fn deadline(&self) -> Time {
        let deadlines = self.attempts.values().map(|attempt| attempt.resend_at.min(attempt.give_up_at));
        deadlines.min().unwrap_or(Time::NEVER)
    }
}
