//! The handshakes that this node began.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::noise::Exchange;
use super::responder::{COOKIE_SIZE, KNOCK_SIZE};
use super::{BootId, Envelope, Local};
use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::tuning::{HANDSHAKE_TIMEOUT, MAX_HANDSHAKES, RESEND_MAX, RESEND_MIN};
use crate::overlay::{DropReason, KeyIndex, Session, Via};
use crate::time::Time;
use crate::trust::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// A link to whichever member listens there.
    Dial(SocketAddr),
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
}

impl Attempt {
    fn enter(&mut self, now: Time, local: &mut Local, index: KeyIndex, stage: Stage) {
        // A dial knocks until it is answered or called off.
        let is_patient = matches!((&stage, self.goal), (Stage::Knocking, Goal::Dial(_)));
        self.give_up_at = if is_patient { Time::NEVER } else { now + HANDSHAKE_TIMEOUT };
        (self.stage, self.resend_gap) = (stage, RESEND_MIN);
        self.send(now, local, index);
    }

    fn send(&mut self, now: Time, local: &mut Local, index: KeyIndex) {
        let frame = match &self.stage {
            // Each knock is new, since the responder ignores one that it has seen.
            Stage::Knocking => {
                let body = local.entropy.array::<KNOCK_SIZE>();
                local.gate.emit(&Envelope {
                    kind: Kind::Knock,
                    sender: index,
                    receiver: KeyIndex::default(),
                    body: &body,
                })
            }
            Stage::Initiated(_, frame) | Stage::Finished(_, frame) => frame.clone(),
        };
        local.transmits.push_back((self.via, frame));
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
        };
        match via {
            Via::Direct(_) => attempt.enter(now, local, index, Stage::Knocking),
            Via::Relayed(_) => attempt.initiate(now, local, index, [0; COOKIE_SIZE])?,
        }
        self.attempts.insert(index, attempt);
        Ok(())
    }

    /// Calls off an attempt that nobody has answered.
    pub fn stop_knocking(&mut self, goal: Goal) {
        self.attempts.retain(|_, attempt| attempt.goal != goal || !matches!(attempt.stage, Stage::Knocking));
    }

    /// Goes on to the initiation if `wanted` agrees, now that it can see who answered.
    pub fn handle_cookie(
        &mut self,
        now: Time,
        local: &mut Local,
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
