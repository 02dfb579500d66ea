//! The keys of all simulated nodes. It stands in for their certificates, which the simulator leaves out.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use ed25519_dalek::{SigningKey, VerifyingKey};

use crate::olsr::wire::{Bytes, Message, Signature, Stamp};
use crate::olsr::{OwnKey, Refusal, Registry, Speaker};
use crate::sim::addressing::node_at;
use crate::time::Time;

/// This many of each node's latest signatures are known to hold. One that comes later is verified again.
const REMEMBERED_SIGNATURES: usize = 8;
/// Every simulated node runs once, and counts its versions from the same start.
const RUN: u64 = 0;
const FIRST_COUNT: u32 = 1 << 30;

struct Member {
    key: SigningKey,
    speaker: Arc<Speaker>,
    verified: VecDeque<Arc<Signature>>,
}

pub struct Keyring(Vec<Member>);

impl Keyring {
    pub fn new(nodes: usize) -> Self {
        let member = |node: usize| {
            let mut secret = [0; _];
            secret[..size_of::<u64>()].copy_from_slice(&(node as u64).to_be_bytes());
            let key = SigningKey::from_bytes(&secret);
            let speaker = Speaker { key: key.verifying_key(), run: RUN, signs: true, may_announce: false };
            Member { key, speaker: speaker.into(), verified: VecDeque::new() }
        };
        Self((0..nodes).map(member).collect())
    }

    pub fn own_key(&self, node: usize) -> OwnKey {
        OwnKey { key: self.0[node].key.clone(), run: RUN, first_count: FIRST_COUNT }
    }
}

impl Registry for Keyring {
    type NodeInfo = Speaker;

    /// No simulated node sends a node info.
    fn read(&mut self, _: IpAddr, _: &Bytes) -> Result<(Speaker, Speaker), Refusal> {
        Err(Refusal::Forged)
    }

    fn admit(&mut self, _: Time, speaker: Speaker) -> Speaker {
        speaker
    }

    fn speaker_at(&self, address: IpAddr) -> Option<Arc<Speaker>> {
        Some(self.0[node_at(address)].speaker.clone())
    }

    /// All routers get the very same signature with the same message, so the first one's check
    /// does for the rest.
    fn verifies(
        &mut self,
        signature: &Arc<Signature>,
        key: &VerifyingKey,
        stamp: Option<Stamp>,
        message: &Message,
    ) -> bool {
        let verified = &mut self.0[node_at(message.originator)].verified;
        if verified.iter().any(|known| Arc::ptr_eq(known, signature)) {
            return true;
        }
        let is_valid = signature.is_valid(key, stamp, message);
        if is_valid {
            verified.truncate(REMEMBERED_SIGNATURES - 1);
            verified.push_front(signature.clone());
        }
        is_valid
    }
}
