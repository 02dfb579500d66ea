//! The Signature message, by which a member vouches for one of its flooded messages. It is not in the RFC.
//!
//! It is a message of its own, so that the signed one keeps the RFC's layout, and so that a node that knows
//! nothing of signatures relays and stores both.

use ed25519_dalek::{Signer, SigningKey, Verifier, VerifyingKey};

use super::{Bytes, Family, Kind, Message, Sequence, Stamp, Validity};
use crate::cursor::{Cursor, Malformed, put_address};

/// The originator signs this before the rest, so that the signature can stand for nothing else.
const CONTEXT: &[u8] = b"tunhop routing";
/// The size of the body, without the copy that the signature of a ROUTE message has.
const BODY_SIZE: usize = 84;
/// A message to the whole mesh is relayed with at least this TTL.
const RESTORED_TTL: u8 = 128;

/// An originator's signature, with the fields that it covers and that a relay could alter in the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// The signed message's sequence number.
    pub sequence: Sequence,
    /// The signed message's Vtime, as it left its originator.
    pub validity: Validity,
    /// The signed message's TTL, as it left its originator.
    pub ttl: u8,
    /// How many messages the originator has signed in this run. Unlike `sequence`, it never wraps.
    pub serial: u64,
    /// The random number of the originator's run.
    pub run: u64,
    /// The body of a ROUTE message as it was signed, since relays shorten it. It is empty for other types.
    original_body: Bytes,
    bytes: [u8; ed25519_dalek::SIGNATURE_LENGTH],
}

impl Signature {
    /// A signature's sequence number is this much below its message's. The one between is the stamp's.
    pub const SEQUENCE_LEAD: u16 = 2;

    pub fn new(key: &SigningKey, run: u64, serial: u64, stamp: Option<Stamp>, message: &Message) -> Self {
        let Message { sequence, validity, ttl, .. } = *message;
        let original_body = if message.kind == Kind::ROUTE { message.body.clone() } else { Bytes::default() };
        let unsigned = Self { sequence, validity, ttl, serial, run, original_body, bytes: [0; _] };
        Self { bytes: key.sign(&unsigned.statement(stamp, message)).to_bytes(), ..unsigned }
    }

    /// Whether the holder of `key` has signed `message` with this stamp.
    ///
    /// The strict check takes a seventh longer, and adds only that no signature holds for two keys or
    /// messages. That needs a weak key, which harms nobody but its holder.
    pub fn is_valid(&self, key: &VerifyingKey, stamp: Option<Stamp>, message: &Message) -> bool {
        key.verify(&self.statement(stamp, message), &self.bytes.into()).is_ok()
    }

    /// Undoes what a hostile relay could have done to a copy, to end its flood or its validity early.
    ///
    /// A bulletin is handed over with the validity that it has left, so that is only raised to `floor`.
    pub fn restore(&self, message: &mut Message, floor: Option<Validity>) {
        message.sequence = self.sequence;
        message.validity = match floor {
            Some(floor) => std::cmp::max_by_key(floor, message.validity, |validity| validity.duration()),
            None => self.validity,
        };
        // A head that lists a node wrongly must not be able to keep that node from hearing of it.
        if self.ttl == Message::FLOOD_TTL || message.kind == Kind::TC_CLUSTER {
            message.ttl = message.ttl.max(RESTORED_TTL);
        }
        if message.kind == Kind::ROUTE {
            message.body = self.original_body.clone();
        }
    }

    /// Reads a Signature message. Bytes after the known fields are ignored, and are not relayed.
    pub fn parse(message: &Message) -> Result<Self, Malformed> {
        let mut input = Cursor(&message.body);
        let [validity, ttl, _, _] = input.array()?;
        let is_of_route = message.kind.signed_kind() == Some(Kind::ROUTE);
        Ok(Self {
            sequence: Sequence(message.sequence.0.wrapping_add(Self::SEQUENCE_LEAD)),
            validity: Validity(validity),
            ttl,
            serial: input.u64()?,
            run: input.u64()?,
            bytes: input.array()?,
            original_body: if is_of_route { input.0.into() } else { Bytes::default() },
        })
    }

    /// Returns the Signature message that goes before `signed`, and travels as far.
    pub fn emit(&self, signed: &Message) -> Message {
        let mut body = vec![self.validity.0, self.ttl, 0, 0];
        body.extend(self.serial.to_be_bytes());
        body.extend(self.run.to_be_bytes());
        body.extend(self.bytes);
        body.extend_from_slice(&self.original_body);
        let sequence = Sequence(self.sequence.0.wrapping_sub(Self::SEQUENCE_LEAD));
        Message { kind: signed.kind.signature_kind(), sequence, body: body.into(), ..*signed }
    }

    /// Returns the size of a Signature message with its header, for any type but ROUTE.
    pub fn usual_size(family: Family) -> usize {
        Message::header_size(family) + BODY_SIZE
    }

    pub fn size(&self, family: Family) -> usize {
        Self::usual_size(family) + self.original_body.len()
    }

    /// Returns the bytes that are signed.
    fn statement(&self, stamp: Option<Stamp>, message: &Message) -> Vec<u8> {
        let mut statement = CONTEXT.to_vec();
        put_address(&mut statement, message.originator);
        statement.extend([message.kind.0, self.validity.0, self.ttl, stamp.is_some().into()]);
        statement.extend(self.sequence.0.to_be_bytes());
        statement.extend(self.serial.to_be_bytes());
        statement.extend(self.run.to_be_bytes());
        if let Some(Stamp { version, part, parts, .. }) = stamp {
            statement.extend(version.to_be_bytes());
            statement.extend(part.to_be_bytes());
            statement.extend(parts.to_be_bytes());
        }
        statement.extend_from_slice(&message.body);
        statement
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::testing::{host, message};

    const STAMP: Stamp = Stamp { version: 7, part: 1, parts: 2, handed_over: false };

    fn key() -> SigningKey {
        SigningKey::from_bytes(&[1; 32])
    }

    #[test]
    fn the_message_and_the_statement_have_the_bytes_that_the_manual_gives() {
        let tc = message(Kind::TC, host(1), &[9; 4]);
        let signature = Signature::new(&key(), 3, 4, Some(STAMP), &tc);
        let emitted = signature.emit(&tc);
        assert_eq!((emitted.kind, emitted.sequence), (Kind(162), Sequence(65535)));
        assert_eq!(emitted.body[..20], [0x86, 255, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 3]);
        assert_eq!(emitted.size(), signature.size(Family::V4));
        assert_eq!(Signature::parse(&emitted).as_ref(), Ok(&signature));

        let header = [10, 44, 0, 1, 2, 0x86, 255, 1, 0, 1];
        let stamp = [0, 0, 0, 0, 0, 0, 0, 7, 0, 1, 0, 2];
        let expected = [b"tunhop routing", &header[..], &emitted.body[4..20], &stamp, &[9; 4]].concat();
        assert_eq!(signature.statement(Some(STAMP), &tc), expected);
    }

    #[test]
    fn a_signature_holds_only_for_its_own_key_stamp_and_message() {
        let tc = message(Kind::TC, host(1), &[9; 4]);
        let signature = Signature::new(&key(), 3, 4, Some(STAMP), &tc);
        let public = key().verifying_key();
        assert!(signature.is_valid(
            &public,
            Some(Stamp { handed_over: true, ..STAMP }),
            &tc.one_hop_further()
        ));

        assert!(!signature.is_valid(&SigningKey::from_bytes(&[2; 32]).verifying_key(), Some(STAMP), &tc));
        let other_stamps =
            [Stamp { version: 8, ..STAMP }, Stamp { part: 0, ..STAMP }, Stamp { parts: 0, ..STAMP }];
        for stamp in other_stamps.map(Some).into_iter().chain([None]) {
            assert!(!signature.is_valid(&public, stamp, &tc), "{stamp:?}");
        }
        for other in [(Kind::HNA, 1, 9), (Kind::TC, 2, 9), (Kind::TC, 1, 8)] {
            let (kind, originator, byte) = other;
            assert!(!signature.is_valid(&public, Some(STAMP), &message(kind, host(originator), &[byte; 4])));
        }
        let emitted = signature.emit(&tc);
        for index in (0..BODY_SIZE).filter(|index| !(2..4).contains(index)) {
            let mut body = emitted.body.to_vec();
            body[index] ^= 1;
            let altered = Signature::parse(&Message { body: body.into(), ..emitted }).unwrap();
            assert!(!altered.is_valid(&public, Some(STAMP), &tc), "{index}");
        }
    }

    #[test]
    fn what_a_relay_has_altered_is_restored() {
        let lasting = |seconds| Validity::at_least(Duration::from_secs(seconds));
        let route = Message { validity: lasting(60), ..message(Kind::ROUTE, host(1), &[9; 4]) };
        let signature = Signature::parse(&Signature::new(&key(), 3, 4, None, &route).emit(&route)).unwrap();
        let restored = |validity, floor| {
            let mut copy = Message { validity, ttl: 1, sequence: Sequence(9), body: [].into(), ..route };
            signature.restore(&mut copy, floor);
            copy
        };
        assert_eq!(restored(lasting(1), None), Message { ttl: RESTORED_TTL, ..route.clone() });
        let of_bulletin = [1, 30, 900].map(|seconds| restored(lasting(seconds), Some(lasting(10))).validity);
        assert_eq!(of_bulletin, [10, 30, 900].map(lasting));
    }
}
