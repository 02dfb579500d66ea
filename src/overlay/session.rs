//! The keys of one handshake, in use by every packet thread at once.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use super::frame::{DATA_BIT, HEADER_SIZE, Kind, TAG_SIZE};
use super::replay::ReplayWindow;
use super::tuning::MAX_FRAMES;
use super::{DropReason, Traffic};
use crate::time::Time;
use crate::trust::{AddressClaim, Certificate};

/// 24 random bits by which a node finds one of its handshakes or sessions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyIndex(u32);

impl From<[u8; 3]> for KeyIndex {
    fn from([a, b, c]: [u8; 3]) -> Self {
        Self(u32::from_be_bytes([0, a, b, c]))
    }
}

impl KeyIndex {
    pub fn bytes(self) -> [u8; 3] {
        let [_, a, b, c] = self.0.to_be_bytes();
        [a, b, c]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    pub fn name(self) -> &'static str {
        match self {
            Self::Aes256Gcm => "aes-256-gcm",
            Self::ChaCha20Poly1305 => "chacha20-poly1305",
        }
    }

    fn key(self, bytes: &[u8; 32]) -> LessSafeKey {
        let algorithm = if self == Self::Aes256Gcm { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        LessSafeKey::new(UnboundKey::new(algorithm, bytes).expect("both ciphers take 32-byte keys"))
    }
}

/// What a handshake settled.
pub struct Terms {
    pub peer: Arc<Certificate>,
    pub address_claim: Arc<AddressClaim>,
    pub local_index: KeyIndex,
    pub remote_index: KeyIndex,
    pub cipher: Cipher,
    pub we_initiated: bool,
    pub created: Time,
}

/// Set in the counters of control frames.
const CONTROL_LANE: u32 = 1 << 31;

const SENDING: u8 = 0;
const QUIET: u8 = 1;
/// Quiet, and the control plane wants to be told when that ends.
const ASLEEP: u8 = 2;

#[derive(Default)]
struct Lane {
    sealed: AtomicU64,
    opened_any: AtomicBool,
    /// Uncontended: the kernel gives all that one sender puts in a lane to one thread.
    window: Mutex<ReplayWindow>,
}

pub struct Session {
    pub terms: Terms,
    sealing: LessSafeKey,
    opening: LessSafeKey,
    /// For data, and for control frames. Those overtake data, and must not push it out of the window.
    lanes: [Lane; 2],
    /// `SENDING`, `QUIET` or `ASLEEP`.
    sending: AtomicU8,
    has_received: AtomicBool,
    split_number: AtomicU16,
    /// Bytes of data frames on the link to this peer, whoever they are from or for.
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

fn nonce(counter: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[8..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Session {
    pub(super) fn new(terms: Terms, sealing: &[u8; 32], opening: &[u8; 32]) -> Self {
        Self {
            sealing: terms.cipher.key(sealing),
            opening: terms.cipher.key(opening),
            terms,
            lanes: Default::default(),
            sending: AtomicU8::new(ASLEEP),
            has_received: AtomicBool::default(),
            split_number: AtomicU16::default(),
            sent: AtomicU64::default(),
            received: AtomicU64::default(),
        }
    }

    pub fn traffic(&self) -> Traffic {
        Traffic { sent: self.sent.load(Relaxed), received: self.received.load(Relaxed) }
    }

    /// Seals in place. `frame` is room for the header, the payload, and room for the tag.
    pub fn seal(&self, kind: Kind, frame: &mut [u8]) -> Result<(), DropReason> {
        self.seal_for(1, kind, frame)
    }

    /// As `seal`, and sets aside a counter for each of `copies`.
    pub fn seal_for(&self, copies: u8, kind: Kind, frame: &mut [u8]) -> Result<(), DropReason> {
        let (header, payload, tag) = split(frame)?;
        let counters = u64::from(copies.max(1));
        let is_control = kind as u8 & DATA_BIT == 0;
        let counter = self.lanes[usize::from(is_control)].sealed.fetch_add(counters, Relaxed);
        if counter + counters > MAX_FRAMES {
            return Err(DropReason::NoKey);
        }
        let counter = counter as u32 | if is_control { CONTROL_LANE } else { 0 };
        *header =
            (u64::from(kind as u8) << 56 | u64::from(self.terms.remote_index.0) << 32 | u64::from(counter))
                .to_be_bytes();
        let sealed = self.sealing.seal_in_place_separate_tag(nonce(counter), Aad::from(*header), payload);
        tag.copy_from_slice(sealed.map_err(|_| DropReason::TooBig)?.as_ref());
        Ok(())
    }

    pub fn seal_to_vec(&self, kind: Kind, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut frame = [&[0; HEADER_SIZE][..], payload, &[0; TAG_SIZE]].concat();
        self.seal(kind, &mut frame).map(|()| frame)
    }

    /// Opens in place, once, and returns the payload.
    pub fn open<'a>(&self, frame: &'a mut [u8]) -> Result<&'a mut [u8], DropReason> {
        let (counter, payload) = self.decrypt(frame)?;
        self.admit(counter).map(|()| payload)
    }

    /// The first half of `open`: returns the counter, which has yet to pass `admit`, and the payload.
    pub fn decrypt<'a>(&self, frame: &'a mut [u8]) -> Result<(u32, &'a mut [u8]), DropReason> {
        let (header, payload, tag) = split(frame)?;
        let counter = u64::from_be_bytes(*header) as u32;
        let opened = self.opening.open_in_place_separate_tag(
            nonce(counter),
            Aad::from(*header),
            (*tag).into(),
            payload,
            0..,
        );
        Ok((counter, opened.map_err(|_| DropReason::BadTag)?))
    }

    pub fn admit(&self, counter: u32) -> Result<(), DropReason> {
        let lane = &self.lanes[usize::from(counter & CONTROL_LANE != 0)];
        if !lane.window.lock().unwrap_or_else(PoisonError::into_inner).admit(counter & !CONTROL_LANE) {
            return Err(DropReason::Replayed);
        }
        lane.opened_any.store(true, Relaxed);
        if counter & CONTROL_LANE == 0 {
            self.has_received.store(true, Relaxed);
        }
        Ok(())
    }

    /// Notes that data is being sent. Returns whether to tell the control plane.
    pub fn mark_sending(&self) -> bool {
        self.sending.load(Relaxed) != SENDING && self.sending.swap(SENDING, Relaxed) == ASLEEP
    }

    /// Whether data was sent, and received, since the last call.
    pub(super) fn take_traffic(&self, may_sleep: bool) -> (bool, bool) {
        let before = self.sending.fetch_update(Relaxed, Relaxed, |state| {
            Some(if may_sleep && state != SENDING { ASLEEP } else { QUIET })
        });
        (before == Ok(SENDING), self.has_received.swap(false, Relaxed))
    }

    pub(super) fn next_split_number(&self) -> u16 {
        self.split_number.fetch_add(1, Relaxed)
    }

    pub fn frames_sealed(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.sealed.load(Relaxed)).sum()
    }

    /// Whether the peer has shown that it holds these keys.
    pub fn has_opened_any(&self) -> bool {
        self.lanes.iter().any(|lane| lane.opened_any.load(Relaxed))
    }
}

type Parts<'a> = (&'a mut [u8; HEADER_SIZE], &'a mut [u8], &'a mut [u8; TAG_SIZE]);

fn split(frame: &mut [u8]) -> Result<Parts<'_>, DropReason> {
    let (header, rest) = frame.split_first_chunk_mut().ok_or(DropReason::Malformed)?;
    let (payload, tag) = rest.split_last_chunk_mut().ok_or(DropReason::Malformed)?;
    Ok((header, payload, tag))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{identity, secret};

    /// A session that can open its own frames.
    fn looped(cipher: Cipher) -> Session {
        let (peer, index) = (identity(&secret(), 1).certificate, KeyIndex::from([1, 2, 3]));
        let terms = Terms {
            peer,
            address_claim: AddressClaim::new(
                &crate::testing::identity(&crate::testing::secret(), 1),
                crate::trust::BootId([0; 8]),
            )
            .into(),
            local_index: index,
            remote_index: index,
            cipher,
            we_initiated: true,
            created: Time::ZERO,
        };
        Session::new(terms, &[7; 32], &[7; 32])
    }

    #[test]
    fn a_frame_opens_once_and_only_unaltered() {
        for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
            let session = looped(cipher);
            let frame = session.seal_to_vec(Kind::Packet, b"payload").unwrap();
            assert_eq!(frame[..HEADER_SIZE], [0x18, 1, 2, 3, 0, 0, 0, 0]);
            for index in 0..frame.len() {
                let mut altered = frame.clone();
                altered[index] ^= 1;
                assert_eq!(session.open(&mut altered), Err(DropReason::BadTag));
                assert!(session.open(&mut frame[..index].to_vec()).is_err());
            }
            assert_eq!(session.open(&mut frame.clone()).unwrap(), b"payload");
            assert_eq!(session.open(&mut frame.clone()), Err(DropReason::Replayed));
        }
    }

    #[test]
    fn a_worn_out_key_seals_nothing() {
        let session = looped(Cipher::Aes256Gcm);
        session.lanes[0].sealed.store(MAX_FRAMES - 1, Relaxed);
        assert!(session.seal_to_vec(Kind::Packet, &[]).is_ok());
        assert_eq!(session.seal_to_vec(Kind::Packet, &[]), Err(DropReason::NoKey));
    }
}
