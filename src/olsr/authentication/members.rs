//! What the layer above tells the router of the members' keys.

use std::net::IpAddr;
use std::sync::Arc;

use ed25519_dalek::{SigningKey, VerifyingKey};

use crate::cursor::Malformed;
use crate::olsr::wire::{Bytes, Message, Signature, Stamp};
use crate::time::Time;

/// What this node signs with.
#[derive(Clone)]
pub struct OwnKey {
    pub key: SigningKey,
    /// A random number for this run.
    pub run: u64,
    /// The counts in our bulletins' versions start above this. If it is higher at each start, no replay from
    /// an earlier run can outbid this one.
    pub first_count: u32,
}

/// The run of a member that speaks for an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Speaker {
    pub key: VerifyingKey,
    pub run: u64,
    /// Whether it signs its messages. Anyone can speak in the name of one that does not.
    pub signs: bool,
    /// Whether it has been granted any prefix. Otherwise its announcements would only take up room.
    pub may_announce: bool,
}

impl Speaker {
    /// Whether the bulletins of `other` count as this one's too, as they do across a restart.
    pub fn continues(&self, other: &Self) -> bool {
        self.key == other.key && self.signs == other.signs
    }
}

/// Why a flooded message is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed,
    /// Its signature is wrong, or it names another originator than the one that must have sent it.
    Forged,
    /// It has no signature, or its originator's key is not known.
    Unsigned,
    /// A later message of its originator has been seen.
    Replayed,
    /// It is the node info of a member that has been revoked.
    Revoked,
    /// It is the node info of a member that cannot sign, and this node takes no such member.
    ShutOut,
    /// It is a node info that only a later version can read.
    TooNew,
    /// It is too long, its originator sends too much, or its link has brought too many that were refused.
    OverLimit,
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The layer above, which reads node infos and knows who is a member.
pub trait Registry {
    type NodeInfo;

    /// Reads a node info and verifies the certificate in it. Returns it with the run that it describes.
    /// It fails with [`Refusal::Replayed`] if a later run is known, and only one of the two signs.
    fn read(&mut self, originator: IpAddr, body: &Bytes) -> Result<(Self::NodeInfo, Speaker), Refusal>;

    /// Takes a node info that has been authenticated. Returns who speaks for its address now, which is
    /// another if that one has the better right.
    fn admit(&mut self, now: Time, node_info: Self::NodeInfo) -> Speaker;

    /// Returns who speaks for an address that no node info has come from. Only a simulation
    /// knows that in advance.
    fn speaker_at(&self, _address: IpAddr) -> Option<Arc<Speaker>> {
        None
    }

    /// Whether the holder of `key` has signed a message. A registry that serves many routers
    /// need check each once.
    fn verifies(
        &mut self,
        signature: &Arc<Signature>,
        key: &VerifyingKey,
        stamp: Option<Stamp>,
        message: &Message,
    ) -> bool {
        signature.is_valid(key, stamp, message)
    }
}
