//! The keys of one handshake, in use by every packet thread at once.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::frame::{self, DATA_BIT, HEADER_SIZE, Kind, TAG_SIZE};
use super::replay::ReplayWindow;
use super::tuning::MAX_FRAMES;
use super::{DropReason, KeyIndex, Traffic};
use crate::time::Time;
use crate::trust::{AddressClaim, Certificate};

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
        let algorithm = match self {
            Self::Aes256Gcm => &AES_256_GCM,
            Self::ChaCha20Poly1305 => &CHACHA20_POLY1305,
        };
        LessSafeKey::new(UnboundKey::new(algorithm, bytes).expect("both ciphers take 32-byte keys"))
    }
}

/// A node's part in a handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Initiator,
    Responder,
}

/// What the packet threads have done with a session since the control plane last asked.
#[derive(Clone, Copy)]
pub struct Activity {
    pub has_sent: bool,
    pub has_received: bool,
}

/// How the control plane is to learn that data is sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Watch {
    /// It will ask again soon.
    Polling,
    /// It will not ask again soon, so the first packet after a pause must be reported to it.
    WakeOnSend,
}

/// What a handshake settled.
pub struct Terms {
    pub peer: Arc<Certificate>,
    /// The peer's address claim, as it presented that in the handshake.
    pub address_claim: Arc<AddressClaim>,
    /// The index that the peer writes in its frames to us.
    pub local_index: KeyIndex,
    /// The index that we write in our frames to the peer.
    pub remote_index: KeyIndex,
    pub cipher: Cipher,
    pub role: Role,
    pub created: Time,
}

/// This bit is set in the counters of control frames, so that no nonce is used in both lanes.
const CONTROL_LANE: u32 = 1 << 31;

/// Data has been sent since the control plane last asked.
const SENDING: u8 = 0;
/// No data has been sent since the control plane last asked.
const QUIET: u8 = 1;
/// No data has been sent lately, and the next packet must be reported to the control plane.
const ASLEEP: u8 = 2;

/// One sequence of counters in each direction.
#[derive(Default)]
struct Lane {
    /// How many counters have been used for sealing, which is also the next one.
    sealed: AtomicU64,
    opened_any: AtomicBool,
    /// The lock is uncontended, since the kernel gives all that one sender puts in a lane to one thread.
    window: Mutex<ReplayWindow>,
}

/// A key for each direction, with their counters and replay windows.
pub struct Session {
    pub terms: Terms,
    sealing: LessSafeKey,
    opening: LessSafeKey,
    data: Lane,
    /// Control frames overtake data. In one lane with it, they would push it out of the replay window.
    control: Lane,
    /// This holds [`SENDING`], [`QUIET`] or [`ASLEEP`].
    sending: AtomicU8,
    /// What `received` was when the control plane last asked.
    received_before: AtomicU64,
    /// How many frames have been split into pieces, which numbers the next.
    split_frames: AtomicU16,
    /// These count the bytes of data frames on the link to this peer, whoever they are from or for.
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

/// A nonce is the counter, after zeros.
fn nonce(counter: u32) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - size_of::<u32>()..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Session {
    pub(super) fn new(terms: Terms, sealing: &[u8; 32], opening: &[u8; 32]) -> Self {
        Self {
            sealing: terms.cipher.key(sealing),
            opening: terms.cipher.key(opening),
            terms,
            data: Lane::default(),
            control: Lane::default(),
            sending: AtomicU8::new(ASLEEP),
            received_before: AtomicU64::default(),
            split_frames: AtomicU16::default(),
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

    /// As [`Self::seal`], and sets aside a counter for each of the `copies` that will be sent of the frame.
    pub fn seal_for(&self, copies: u8, kind: Kind, frame: &mut [u8]) -> Result<(), DropReason> {
        let (header, payload, tag) = split(frame)?;
        let counters = u64::from(copies.max(1));
        let (lane, lane_bit) =
            if kind as u8 & DATA_BIT == 0 { (&self.control, CONTROL_LANE) } else { (&self.data, 0) };
        let first = lane.sealed.fetch_add(counters, Relaxed);
        if first + counters > MAX_FRAMES {
            return Err(DropReason::NoKey);
        }
        let counter = first as u32 | lane_bit;
        *header = frame::header(kind, self.terms.remote_index, counter);
        let sealed = self.sealing.seal_in_place_separate_tag(nonce(counter), Aad::from(*header), payload);
        tag.copy_from_slice(sealed.map_err(|_| DropReason::TooBig)?.as_ref());
        Ok(())
    }

    pub fn seal_to_vec(&self, kind: Kind, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut frame = [&[0; HEADER_SIZE][..], payload, &[0; TAG_SIZE]].concat();
        self.seal(kind, &mut frame).map(|()| frame)
    }

    /// Opens a frame in place, and returns its payload. A second copy of the frame is refused.
    pub fn open<'a>(&self, frame: &'a mut [u8]) -> Result<&'a mut [u8], DropReason> {
        let (counter, payload) = self.decrypt(frame)?;
        self.admit(counter).map(|()| payload)
    }

    /// Does the first half of [`Self::open`]. Returns the payload, and the counter, which has yet to pass
    /// `admit`.
    pub fn decrypt<'a>(&self, frame: &'a mut [u8]) -> Result<(u32, &'a mut [u8]), DropReason> {
        let (header, payload, tag) = split(frame)?;
        let counter = frame::counter(header);
        let opened = self.opening.open_in_place_separate_tag(
            nonce(counter),
            Aad::from(*header),
            (*tag).into(),
            payload,
            0..,
        );
        Ok((counter, opened.map_err(|_| DropReason::BadTag)?))
    }

    /// Does the second half of [`Self::open`]: checks an authentic frame's counter against the replay window.
    pub fn admit(&self, counter: u32) -> Result<(), DropReason> {
        let is_data = counter & CONTROL_LANE == 0;
        let lane = if is_data { &self.data } else { &self.control };
        if !lane.window.lock().unwrap_or_else(PoisonError::into_inner).admit(counter & !CONTROL_LANE) {
            return Err(DropReason::Replayed);
        }
        lane.opened_any.store(true, Relaxed);
        Ok(())
    }

    /// Notes that data is being sent. Returns whether to tell the control plane.
    pub fn mark_sending(&self) -> bool {
        self.sending.load(Relaxed) != SENDING && self.sending.swap(SENDING, Relaxed) == ASLEEP
    }

    /// Returns whether data was sent, and received on the link itself, since the last call.
    pub(super) fn take_activity(&self, watch: Watch) -> Activity {
        let next = |state| if watch == Watch::WakeOnSend && state != SENDING { ASLEEP } else { QUIET };
        let before = self.sending.fetch_update(Relaxed, Relaxed, |state| Some(next(state)));
        let received = self.received.load(Relaxed);
        let has_received = self.received_before.swap(received, Relaxed) != received;
        Activity { has_sent: before == Ok(SENDING), has_received }
    }

    pub(super) fn next_split_number(&self) -> u16 {
        self.split_frames.fetch_add(1, Relaxed)
    }

    pub fn frames_sealed(&self) -> u64 {
        self.data.sealed.load(Relaxed) + self.control.sealed.load(Relaxed)
    }

    /// Whether the peer has shown that it holds these keys.
    pub fn has_opened_any(&self) -> bool {
        self.data.opened_any.load(Relaxed) || self.control.opened_any.load(Relaxed)
    }
}

/// A sealed frame's header, payload and tag.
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
    use crate::trust::BootId;

    /// A session that can open its own frames.
    fn looped(cipher: Cipher) -> Session {
        let member = identity(&secret(), 1);
        let index = KeyIndex::from([1, 2, 3]);
        let terms = Terms {
            peer: member.certificate.clone(),
            address_claim: AddressClaim::new(&member, BootId([0; 8])).into(),
            local_index: index,
            remote_index: index,
            cipher,
            role: Role::Initiator,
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
        session.data.sealed.store(MAX_FRAMES - 1, Relaxed);
        assert!(session.seal_to_vec(Kind::Packet, &[]).is_ok());
        assert_eq!(session.seal_to_vec(Kind::Packet, &[]), Err(DropReason::NoKey));
    }
}
