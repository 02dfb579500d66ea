//! The payload of a multicast frame: a packet with its source's signature. docs/protocol.md has the format.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;

use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use portable_atomic::AtomicU64;

use super::first_relays::FirstRelays;
use super::rate::Allowance;
use crate::cursor::{Cursor, Malformed};
use crate::trust::{BootId, Identity, NodeId};

/// This keeps the signature from standing for anything else that a node signs.
const CONTEXT: &[u8] = b"tunhop multicast";

/// A payload starts with a byte of flags. They are for one link, and are not signed.
pub const FLAGS_AT: usize = 0;
/// The sender has chosen the receiver as an MPR, and relies on it to relay this flood.
pub const RELAY_FLAG: u8 = 1;

/// A sequence number has this many bytes, which last for centuries at a source's rate.
const SEQUENCE_SIZE: usize = 6;

/// Puts what a signature is on into `message`.
fn compose(message: &mut Vec<u8>, fields: &[u8]) {
    message.clear();
    message.extend_from_slice(CONTEXT);
    message.extend_from_slice(fields);
}

/// A view of a payload, whose signature has yet to be verified.
pub struct Signed<'a> {
    pub must_relay: bool,
    pub source: NodeId,
    pub boot: BootId,
    /// The number of the packet among all that this run of its source has sent.
    pub sequence: u64,
    pub first_relays: FirstRelays,
    pub packet: &'a [u8],
    /// All that lies between the flags and the signature.
    fields: &'a [u8],
    signature: Signature,
}

impl<'a> Signed<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let (flags, rest) = payload.split_first().ok_or(Malformed)?;
        let (fields, signature) = rest.split_last_chunk().ok_or(Malformed)?;
        let mut input = Cursor(fields);
        Ok(Self {
            must_relay: flags & RELAY_FLAG != 0,
            source: NodeId(Ipv4Addr::from(input.array()?)),
            boot: BootId(input.array()?),
            sequence: input
                .bytes(SEQUENCE_SIZE)?
                .iter()
                .fold(0, |high, &low| high << u8::BITS | u64::from(low)),
            first_relays: FirstRelays::parse(&mut input)?,
            packet: input.0,
            fields,
            signature: Signature::from_bytes(signature),
        })
    }

    pub fn is_signed_by(&self, key: &VerifyingKey, scratch: &mut Vec<u8>) -> bool {
        compose(scratch, self.fields);
        key.verify_strict(scratch, &self.signature).is_ok()
    }
}

/// This run of this node as a source. All threads share it.
pub struct Signer {
    id: NodeId,
    boot: BootId,
    key: SigningKey,
    next_sequence: AtomicU64,
    pub allowance: Allowance,
}

impl Signer {
    pub fn new(identity: &Identity, boot: BootId) -> Self {
        Self {
            id: identity.certificate.id,
            boot,
            key: identity.key.signer(),
            next_sequence: AtomicU64::new(0),
            allowance: Allowance::for_own_host(),
        }
    }

    /// Numbers and signs `packet`, and puts the result into `payload` with no flags set.
    pub fn sign(
        &self,
        packet: &[u8],
        first_relays: FirstRelays,
        payload: &mut Vec<u8>,
        scratch: &mut Vec<u8>,
    ) {
        let sequence = self.next_sequence.fetch_add(1, Relaxed).to_be_bytes();
        payload.clear();
        for part in [&[0][..], &self.id.0.octets(), &self.boot.0, &sequence[sequence.len() - SEQUENCE_SIZE..]]
        {
            payload.extend_from_slice(part);
        }
        first_relays.emit(payload);
        payload.extend_from_slice(packet);
        compose(scratch, &payload[FLAGS_AT + 1..]);
        payload.extend(self.key.sign(scratch).to_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::{FULL_MTU, frame};
    use crate::testing::{identity, secret};

    const BOOT: BootId = BootId([1, 2, 3, 4, 5, 6, 7, 8]);

    fn second_payload(packet: &[u8], first_relays: FirstRelays) -> Vec<u8> {
        let signer = Signer::new(&identity(&secret(), 1), BOOT);
        let mut payload = Vec::new();
        for _ in 0..2 {
            signer.sign(packet, first_relays, &mut payload, &mut Vec::new());
        }
        payload
    }

    #[test]
    fn the_bytes_are_those_of_the_manual_and_all_but_the_flags_are_signed() {
        let payload = second_payload(&[9], FirstRelays::of([NodeId([10, 44, 0, 2].into())].into_iter()));
        assert_eq!(
            payload[..25],
            [0, 10, 44, 0, 1, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0, 0, 0, 1, 1, 10, 44, 0, 2, 9]
        );
        assert_eq!(Signed::parse(&payload).unwrap().sequence, 1);
        let key = identity(&secret(), 1).certificate.key.verifier().unwrap();
        let verifies = |payload: &[u8]| Signed::parse(payload).unwrap().is_signed_by(&key, &mut Vec::new());
        for index in 0..payload.len() {
            let mut altered = payload.clone();
            altered[index] ^= 1;
            assert_eq!(verifies(&altered), index == FLAGS_AT, "byte {index}");
        }
    }

    #[test]
    fn seven_cells_of_an_mpeg_transport_stream_over_ipv4_fit_one_datagram() {
        assert!(
            frame::OVERHEAD + second_payload(&[0; 20 + 8 + 7 * 188], FirstRelays::NONE).len() <= FULL_MTU
        );
    }
}
