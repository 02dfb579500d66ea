//! A member that this node shares keys with, and when those keys are rotated.

use std::collections::VecDeque;
use std::sync::Arc;

use tracing::debug;

use crate::overlay::exploration::Exploration;
use crate::overlay::link::Link;
use crate::overlay::list_sync::ListSync;
use crate::overlay::session::{Activity, Role, Watch};
use crate::overlay::tuning::{SESSION_LIFETIME, SESSIONS_PER_PEER};
use crate::overlay::{Session, Settings, Traffic, hole_punching};
use crate::time::Time;
use crate::trust::{AddressClaim, BootId, Certificate, Name};

/// Why a session's keys are due for rotation.
#[derive(Clone, Copy, Debug)]
pub enum RotationReason {
    Age,
    Volume,
}

/// One run of a member. A member that restarts becomes a new peer.
pub struct Peer {
    /// The newest session, which seals all that this node sends.
    pub session: Arc<Session>,
    /// Earlier sessions, oldest first. They only open frames that were still under way.
    older: VecDeque<Arc<Session>>,
    /// The traffic of the sessions that have been dropped.
    past_traffic: Traffic,
    /// The direct path, if the peer has been heard on one.
    pub link: Option<Link>,
    pub hole_punching: hole_punching::Schedule,
    pub exploration: Exploration,
    pub revocation_sync: ListSync,
    pub rotation_sync: ListSync,
    /// How many handshakes have been completed with it.
    pub handshakes: u64,
    /// The newest address claim that it has shown us.
    pub address_claim: Arc<AddressClaim>,
}

impl Peer {
    pub fn new(session: Arc<Session>) -> Self {
        Self {
            address_claim: session.terms.address_claim.clone(),
            session,
            older: VecDeque::new(),
            past_traffic: Traffic::default(),
            link: None,
            hole_punching: hole_punching::Schedule::default(),
            exploration: Exploration::default(),
            revocation_sync: ListSync::default(),
            rotation_sync: ListSync::default(),
            handshakes: 1,
        }
    }

    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.session.terms.peer
    }

    pub fn name(&self) -> &Name {
        self.certificate().name()
    }

    pub fn boot(&self) -> BootId {
        self.session.terms.address_claim.boot
    }

    /// Returns the link if it is up.
    pub fn working_link(&self) -> Option<&Link> {
        self.link.as_ref().filter(|link| link.is_up())
    }

    /// Returns every session that may open a frame, oldest first.
    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.older.iter().chain([&self.session])
    }

    pub fn traffic(&self) -> Traffic {
        self.sessions().fold(self.past_traffic, |sum, session| sum + session.traffic())
    }

    /// Returns when the next probe or round of hole punching is due.
    pub fn deadline(&self) -> Time {
        self.link.as_ref().map_or(Time::NEVER, Link::deadline).min(self.hole_punching.deadline())
    }

    /// Keeps `claim` if it is from this same run of the peer.
    pub fn update_address_claim(&mut self, claim: Arc<AddressClaim>) {
        if claim.boot == self.address_claim.boot
            && claim.certificate.is_alike(&self.address_claim.certificate)
        {
            self.address_claim = claim;
        }
    }

    /// Asks the session what the packet threads have done with it since the last call, and tells the link of
    /// any data that has come in.
    pub fn take_activity(&mut self, now: Time) -> Activity {
        // A busy link is asked again at its next probe, which comes soon. Any other needs to be woken.
        let is_busy = self.working_link().is_some_and(|link| link.is_busy(now));
        let activity = self.session.take_activity(if is_busy { Watch::Polling } else { Watch::WakeOnSend });
        if let Some(link) = &mut self.link {
            if activity.has_received {
                link.handle_data_received(now);
            }
            if activity.has_flooded {
                link.end_rest(now);
            }
        }
        activity
    }

    /// Returns why new keys are needed, if they are. A session that has sent nothing is left to expire.
    pub fn reason_to_rotate(&self, now: Time, settings: &Settings) -> Option<RotationReason> {
        let terms = &self.session.terms;
        let sealed = self.session.frames_sealed();
        // The responder waits a sixth longer, so that the two sides seldom start a handshake at once.
        let max_age = match terms.role {
            Role::Initiator => settings.rotate_after,
            Role::Responder => settings.rotate_after * 7 / 6,
        };
        // The responder's first frame is its confirmation, which shows no use.
        let is_in_use = match terms.role {
            Role::Initiator => sealed > 0,
            Role::Responder => sealed > 1,
        };
        if sealed >= settings.rotate_after_frames {
            Some(RotationReason::Volume)
        } else if is_in_use && now >= terms.created + max_age {
            Some(RotationReason::Age)
        } else {
            None
        }
    }

    /// Seals with `session` from now on.
    pub fn rotate_to(&mut self, session: Arc<Session>) {
        if session.terms.peer != self.address_claim.certificate {
            self.update_address_claim(session.terms.address_claim.clone());
        }
        let previous = std::mem::replace(&mut self.session, session);
        self.older.push_back(previous);
        if self.older.len() >= SESSIONS_PER_PEER {
            self.drop_oldest_session();
        }
        self.handshakes += 1;
        debug!(peer = %self.name(), handshakes = self.handshakes, "key rotation completed");
    }

    /// Drops the earlier sessions that have reached the end of their life. Returns whether there were any.
    pub fn drop_expired_sessions(&mut self, now: Time) -> bool {
        let before = self.older.len();
        while self.older.front().is_some_and(|session| is_expired(session, now)) {
            self.drop_oldest_session();
        }
        self.older.len() < before
    }

    /// Returns whether even the newest session has reached the end of its life.
    pub fn is_expired(&self, now: Time) -> bool {
        is_expired(&self.session, now)
    }

    fn drop_oldest_session(&mut self) {
        if let Some(oldest) = self.older.pop_front() {
            self.past_traffic = self.past_traffic + oldest.traffic();
            debug!(peer = %self.name(), "key rotation dropped old keys");
        }
    }
}

fn is_expired(session: &Session, now: Time) -> bool {
    now >= session.terms.created + SESSION_LIFETIME
}
