//! A member that we share keys with.

use std::collections::VecDeque;
use std::sync::Arc;

use super::link::Link;
use super::machine::Punch;
use super::tuning::{SESSION_LIFETIME, SESSIONS_PER_PEER};
use super::{Session, Settings, Traffic};
use crate::time::Time;
use crate::trust::{AddressClaim, Certificate, PublicKey};

pub struct Peer {
    /// Seals what we send.
    pub session: Arc<Session>,
    /// These only open; oldest first.
    older: VecDeque<Arc<Session>>,
    /// That of the sessions that are gone.
    past_traffic: Traffic,
    pub link: Option<Link>,
    pub punch: Punch,
    /// Handshakes completed with this run of the peer.
    pub handshakes: u64,
    /// The newest that it has shown us.
    pub address_claim: Arc<AddressClaim>,
    /// Of its revocations, as it last said; and where we go on sending ours.
    pub tally: u64,
    pub last_revocation_sent: Option<PublicKey>,
}

impl Peer {
    pub fn new(session: Arc<Session>) -> Self {
        Self {
            address_claim: session.terms.address_claim.clone(),
            tally: 0,
            last_revocation_sent: None,
            session,
            older: VecDeque::new(),
            past_traffic: Traffic::default(),
            link: None,
            punch: Punch::default(),
            handshakes: 1,
        }
    }

    pub fn certificate(&self) -> &Arc<Certificate> {
        &self.session.terms.peer
    }

    pub fn rotate_to(&mut self, session: Arc<Session>) {
        self.older.push_back(std::mem::replace(&mut self.session, session));
        if self.older.len() >= SESSIONS_PER_PEER {
            self.erase_oldest();
        }
        self.handshakes += 1;
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.older.iter().chain([&self.session])
    }

    /// Erases old sessions; returns whether there were any.
    pub fn erase_expired(&mut self, now: Time) -> bool {
        let before = self.older.len();
        while self.older.front().is_some_and(|session| now >= session.terms.created + SESSION_LIFETIME) {
            self.erase_oldest();
        }
        self.older.len() < before
    }

    fn erase_oldest(&mut self) {
        self.past_traffic =
            self.past_traffic + self.older.pop_front().map(|session| session.traffic()).unwrap_or_default();
    }

    pub fn traffic(&self) -> Traffic {
        self.sessions().fold(self.past_traffic, |sum, session| sum + session.traffic())
    }

    pub fn is_expired(&self, now: Time) -> bool {
        now >= self.session.terms.created + SESSION_LIFETIME
    }

    /// A session that has sent nothing of its own accord is left to expire.
    pub fn needs_new_keys(&self, now: Time, settings: &Settings) -> bool {
        let terms = &self.session.terms;
        let (max_age, confirmations) =
            if terms.we_initiated { (settings.rotate_after, 0) } else { (settings.rotate_after * 7 / 6, 1) };
        let sealed = self.session.frames_sealed();
        sealed >= settings.rotate_after_frames || (sealed > confirmations && now >= terms.created + max_age)
    }
}
