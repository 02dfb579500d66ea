//! What this node keeps of another member as a source: its key, its rate, and which of its packets have come.

use std::sync::{Arc, Mutex};

use ed25519_dalek::VerifyingKey;

use super::rate::Allowance;
use super::signed::Signed;
use crate::overlay::{DropReason, ReplayWindow};
use crate::packet::multicast::Distribution;
use crate::sync::lock;
use crate::time::Time;
use crate::trust::{AddressClaim, BootId, Certificate};

/// What a node is to do with a packet.
#[derive(Clone, Copy)]
pub struct Tasks {
    pub deliver: bool,
    pub relay: bool,
}

impl Tasks {
    /// Returns the tasks, or fails with `reason` if there are none.
    pub fn or_drop(self, reason: DropReason) -> Result<Self, DropReason> {
        if self.deliver || self.relay { Ok(self) } else { Err(reason) }
    }
}

/// The duplicate packet detection of RFC 6621 section 6, by the packets' sequence numbers.
///
/// Each task has a window of its own, since the copy that asks for relaying need not be the first.
#[derive(Default)]
struct History {
    delivered: ReplayWindow,
    relayed: ReplayWindow,
}

impl History {
    fn has_none_of(&self, sequence: u64) -> bool {
        self.delivered.is_new(sequence) && self.relayed.is_new(sequence)
    }

    /// Returns those of `tasks` that have not been done for a packet, and fails if there are none.
    ///
    /// A packet that is too old for either window is refused, since it may or may not have been counted.
    fn left_of(&self, tasks: Tasks, sequence: u64) -> Result<Tasks, DropReason> {
        let is_recent = self.delivered.is_recent(sequence) && self.relayed.is_recent(sequence);
        let deliver = tasks.deliver && is_recent && self.delivered.is_new(sequence);
        let relay = tasks.relay && is_recent && self.relayed.is_new(sequence);
        Tasks { deliver, relay }.or_drop(DropReason::Duplicate)
    }
}

/// What has come from one run of a source.
struct Record {
    /// This is made for the first packet, since most members never send one.
    history: Mutex<Option<Box<History>>>,
    allowance: Allowance,
}

/// One run of a member that takes part. All threads share it.
pub struct Source {
    pub certificate: Arc<Certificate>,
    boot: BootId,
    key: VerifyingKey,
    record: Arc<Record>,
}

impl Source {
    /// `earlier` is what has been kept under the same id. Its record is taken over if it is of the same run,
    /// as after a renewal of the certificate.
    pub fn new(claim: &AddressClaim, key: VerifyingKey, earlier: Option<&Self>) -> Self {
        let record = match earlier.filter(|earlier| earlier.boot == claim.boot && earlier.key == key) {
            Some(earlier) => earlier.record.clone(),
            None => Arc::new(Record { history: Mutex::default(), allowance: Allowance::for_other_source() }),
        };
        Self { certificate: claim.certificate.clone(), boot: claim.boot, key, record }
    }

    /// Whether it is what [`Self::new`] would make of `claim`.
    pub fn is_of(&self, claim: &AddressClaim) -> bool {
        self.boot == claim.boot && Arc::ptr_eq(&self.certificate, &claim.certificate)
    }

    pub(super) fn may_have_sent(&self, signed: &Signed) -> bool {
        signed.boot == self.boot
    }

    pub(super) fn has_signed(&self, signed: &Signed, scratch: &mut Vec<u8>) -> bool {
        signed.is_signed_by(&self.key, scratch)
    }

    /// Fails if [`Self::record`] would. It changes nothing, so a forgery cannot take a true packet's place.
    pub(super) fn check(
        &self,
        now: Time,
        sequence: u64,
        distribution: Distribution,
        tasks: Tasks,
    ) -> Result<(), DropReason> {
        match &*lock(&self.record.history) {
            Some(history) if !history.has_none_of(sequence) => history.left_of(tasks, sequence).map(drop),
            _ => self.record.allowance.check(now, distribution),
        }
    }

    /// Records a verified packet, and returns those of `tasks` that no other copy of it has had done.
    pub(super) fn record(
        &self,
        now: Time,
        sequence: u64,
        distribution: Distribution,
        tasks: Tasks,
    ) -> Result<Tasks, DropReason> {
        let mut history = lock(&self.record.history);
        let history = history.get_or_insert_default();
        let left = history.left_of(tasks, sequence)?;
        if history.has_none_of(sequence) {
            self.record.allowance.take(now, distribution)?;
        }
        Ok(Tasks {
            deliver: left.deliver && history.delivered.admit(sequence),
            relay: left.relay && history.relayed.admit(sequence),
        })
    }
}
