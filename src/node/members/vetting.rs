//! Tells the router whose keys count, by the members' certificates.

use std::net::IpAddr;

use super::{Directory, NodeInfo};
use crate::olsr::wire::Bytes;
use crate::olsr::{OwnKey, Refusal, Registry, Speaker};
use crate::overlay::{DropReason, Overlay};
use crate::time::Time;
use crate::trust::{AddressClaim, Identity, InvalidStatement, NodeId, WallClock};

/// Where the counts of a node's bulletins start if its clock is wrong. Those of tunhop 0.1 stay far below it.
const COUNT_WITHOUT_CLOCK: u32 = 1 << 30;

/// Returns what the run of `claim` signs its routing messages with.
///
/// Its versions start at the Unix time, and so above those of earlier runs, which others might replay.
pub fn own_key(identity: &Identity, claim: &AddressClaim) -> OwnKey {
    let started = WallClock(identity.started / 1000);
    let first_count = if started.is_plausible() { started.0 as u32 } else { COUNT_WITHOUT_CLOCK };
    OwnKey { key: identity.key.signer(), run: u64::from_be_bytes(claim.boot.0), first_count }
}

/// Vets the node infos in one OLSR packet, and enters those that pass in the directory.
pub struct Vetter<'a> {
    pub directory: &'a mut Directory,
    pub overlay: &'a Overlay,
}

impl Registry for Vetter<'_> {
    type NodeInfo = NodeInfo;

    fn read(&mut self, originator: IpAddr, body: &Bytes) -> Result<(NodeInfo, Speaker), Refusal> {
        let id = NodeId::from_address(originator).ok_or(Refusal::Malformed)?;
        let own = self.overlay.address_claim();
        let known = if id == own.certificate.id {
            Some(own)
        } else {
            self.directory.holder_of(id).map(|info| &info.address_claim)
        };
        let info = NodeInfo::parse(self.overlay.rotations(), body, known).map_err(|fault| match fault {
            InvalidStatement::Malformed => Refusal::Malformed,
            InvalidStatement::TooNew => Refusal::TooNew,
            InvalidStatement::Forged => Refusal::Forged,
        })?;
        let claim = &info.address_claim;
        if claim.certificate.id != id {
            return Err(Refusal::Forged);
        }
        if self.overlay.is_revoked(&claim.certificate) {
            return Err(Refusal::Revoked);
        }
        // A claim from before an upgrade stays valid, and would let anyone speak in its member's name again.
        if known.is_some_and(|known| known.signs_routing() != claim.signs_routing() && !claim.follows(known))
        {
            return Err(Refusal::Replayed);
        }
        if self.overlay.shuts_out(claim) {
            self.directory.shut_out.record(claim.certificate.clone(), None);
            return Err(Refusal::ShutOut);
        }
        let speaker = info.speaker;
        Ok((info, speaker))
    }

    fn admit(&mut self, now: Time, info: NodeInfo) -> Speaker {
        self.directory.admit(now, self.overlay.clock(), info)
    }
}

pub fn drop_reason(refusal: Refusal) -> DropReason {
    match refusal {
        Refusal::Malformed => DropReason::Malformed,
        Refusal::Forged => DropReason::Forged,
        Refusal::Unsigned | Refusal::ShutOut => DropReason::Unsigned,
        Refusal::Replayed => DropReason::Replayed,
        Refusal::Revoked => DropReason::Revoked,
        Refusal::TooNew => DropReason::TooNew,
        Refusal::OverLimit => DropReason::OverLimit,
    }
}
