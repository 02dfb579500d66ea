//! The handshakes that this node began.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::noise::Exchange;
use super::responder::{COOKIE_SIZE, KNOCK_SIZE};
use super::{Envelope, Local};
use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::tuning::{HANDSHAKE_TIMEOUT, KNOCKS_BEFORE_TCP, MAX_HANDSHAKES, RESEND_MAX, RESEND_MIN};
use crate::overlay::{DropReason, Endpoint, KeyIndex, Session, Via};
use crate::time::Time;
use crate::trust::{BootId, NodeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// A link to whichever member listens there.
    Dial { address: SocketAddr, tries_tcp: bool },
    /// New keys with this member.
    Keys(NodeId),
}

enum Stage {
    Knocking,
    Initiated(Exchange, Vec<u8>),
    /// The session opens frames already, and seals none until the responder has used it.
    Finished(Arc<Session>, Vec<u8>),
}

struct Attempt {
    goal: Goal,
    via: Via,
    stage: Stage,
    resend_at: Time,
    resend_gap: Duration,
    give_up_at: Time,
    sent: u32,
}

/// Each is new, since the responder ignores one that it has seen.
fn knock(local: &mut Local, sender: KeyIndex) -> Vec<u8> {
    let body = local.entropy.array::<KNOCK_SIZE>();
    local.gate.emit(&Envelope { kind: Kind::Knock, sender, receiver: KeyIndex::default(), body: &body })
}

impl Attempt {
    fn enter(&mut self, now: Time, local: &mut Local, index: KeyIndex, stage: Stage) {
        // A dial knocks until it is answered or called off.
        let is_patient = matches!((&stage, self.goal), (Stage::Knocking, Goal::Dial { .. }));
        self.give_up_at = if is_patient { Time::NEVER } else { now + HANDSHAKE_TIMEOUT };
        (self.stage, self.resend_gap) = (stage, RESEND_MIN);
        self.send(now, local, index);
    }

    fn send(&mut self, now: Time, local: &mut Local, index: KeyIndex) {
        let frame = match &self.stage {
            Stage::Knocking => knock(local, index),
            Stage::Initiated(_, frame) | Stage::Finished(_, frame) => frame.clone(),
        };
        if let (Stage::Knocking, Goal::Dial { address, tries_tcp: true }, KNOCKS_BEFORE_TCP..) =
            (&self.stage, self.goal, self.sent)
        {
            let frame = knock(local, index);
            local.send(Via::Direct(Endpoint { is_tcp: true, ..address.into() }), frame);
        }
        local.send(self.via, frame);
        self.sent = self.sent.saturating_add(1);
        self.resend_at = now + self.resend_gap;
        self.resend_gap = (self.resend_gap * 2).min(RESEND_MAX);
    }

    fn initiate(
        &mut self,
        now: Time,
        local: &mut Local,
        index: KeyIndex,
        cookie: [u8; COOKIE_SIZE],
    ) -> Result<(), DropReason> {
        let mut exchange = Exchange::new(local, index, true);
        let body = [&cookie[..], &exchange.write(&[])?].concat();
        let frame = local.gate.emit(&Envelope {
            kind: Kind::Initiation,
            sender: index,
            receiver: KeyIndex::default(),
            body: &body,
        });
        self.enter(now, local, index, Stage::Initiated(exchange, frame));
        Ok(())
    }
}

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
        local: &mut Local,
        index: KeyIndex,
        goal: Goal,
        via: Via,
    ) -> Result<(), DropReason> {
        if self.attempts.len() >= MAX_HANDSHAKES {
            return Err(DropReason::OverLimit);
        }
        let mut attempt = Attempt {
            goal,
            via,
            stage: Stage::Knocking,
            resend_at: now,
            resend_gap: RESEND_MIN,
            give_up_at: now,
            sent: 0,
        };
        match via {
            Via::Direct(_) => attempt.enter(now, local, index, Stage::Knocking),
            Via::Relayed(_) => attempt.initiate(now, local, index, [0; COOKIE_SIZE])?,
        }
        self.attempts.insert(index, attempt);
        Ok(())
    }

    /// Calls off the attempts that nobody has answered, but for those that are `still_wanted`.
    pub fn keep_knocking(&mut self, still_wanted: impl Fn(Goal) -> bool) {
        self.attempts
            .retain(|_, attempt| !matches!(attempt.stage, Stage::Knocking) || still_wanted(attempt.goal));
    }

    pub fn resend_soon(&mut self, now: Time) {
        self.attempts
            .values_mut()
            .for_each(|attempt| (attempt.resend_at, attempt.resend_gap) = (now, RESEND_MIN));
    }

    /// Goes on to the initiation if `wanted` agrees, now that it can see who answered.
    pub fn handle_cookie(
        &mut self,
        now: Time,
        local: &mut Local,
        from: Endpoint,
        envelope: &Envelope,
        wanted: impl FnOnce(Goal, BootId) -> bool,
    ) -> Result<(), DropReason> {
        let index = envelope.receiver;
        let attempt =
            self.attempts.get_mut(&index).filter(|attempt| matches!(attempt.stage, Stage::Knocking));
        let attempt = attempt.ok_or(DropReason::Replayed)?;
        let mut input = Cursor(envelope.body);
        let (cookie, boot) = (input.array()?, BootId(input.array()?));
        if wanted(attempt.goal, boot) {
            if let Via::Direct(endpoint) = &mut attempt.via {
                endpoint.is_tcp = from.is_tcp;
            }
            return attempt.initiate(now, local, index, cookie);
        }
        self.attempts.remove(&index);
        Ok(())
    }

    pub fn handle_response(
        &mut self,
        now: Time,
        local: &mut Local,
        envelope: &Envelope,
    ) -> Result<(), DropReason> {
        let index = envelope.receiver;
        let attempt = self.attempts.get_mut(&index).ok_or(DropReason::Replayed)?;
        let Stage::Initiated(exchange, _) = &mut attempt.stage else { return Err(DropReason::Replayed) };
        let peer = exchange.read_introduction(local, envelope.body)?;
        let body = exchange.write_introduction(local)?;
        let session = exchange.session(now, local, peer);
        let frame = local.gate.emit(&Envelope {
            kind: Kind::Finish,
            sender: index,
            receiver: envelope.sender,
            body: &body,
        });
        attempt.enter(now, local, index, Stage::Finished(session, frame));
        Ok(())
    }

    /// Ends the attempt that made `session`, which the responder has now used. Returns its way.
    pub fn confirm(&mut self, session: &Session) -> Option<Via> {
        self.attempts.remove(&session.terms.local_index).map(|attempt| attempt.via)
    }

    pub fn unconfirmed(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.attempts.values().filter_map(|attempt| match &attempt.stage {
            Stage::Finished(session, _) => Some(session),
            _ => None,
        })
    }

    /// Returns whether an attempt was given up.
    pub fn handle_timeout(&mut self, now: Time, local: &mut Local) -> bool {
        let before = self.attempts.len();
        self.attempts.retain(|_, attempt| now < attempt.give_up_at);
        for (&index, attempt) in self.attempts.iter_mut().filter(|(_, attempt)| attempt.resend_at <= now) {
            attempt.send(now, local, index);
        }
        self.attempts.len() < before
    }

    pub fn deadline(&self) -> Time {
        self.attempts
            .values()
            .map(|attempt| attempt.resend_at.min(attempt.give_up_at))
            .min()
            .unwrap_or(Time::NEVER)
    }
}
