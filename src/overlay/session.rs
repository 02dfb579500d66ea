//! The keys of one handshake, in use by every packet thread at once.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use portable_atomic::AtomicU64;

use super::abilities::Abilities;
use super::cipher::{Cipher, Key};
use super::frame::{
    self, CONTROL_COUNTER, COUNT_BITS, DATA_BIT, HEADER_SIZE, Header, Kind, Lane, TAG_SIZE, Tag,
};
use super::replay::ReplayWindow;
use super::tuning::MAX_FRAMES;
use super::{DropReason, KeyIndex, Traffic};
use crate::sync::lock;
use crate::time::Time;
use crate::trust::{AddressClaim, Certificate};

const COUNT_MASK: u32 = (1 << COUNT_BITS) - 1;
const _: () = assert!(MAX_FRAMES <= 1 << COUNT_BITS, "a count must not run into the bits of the lane");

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
    /// Whether a flood has gone over the link. That does not count as sending.
    pub has_flooded: bool,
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
    pub own_abilities: Abilities,
    pub peer_abilities: Abilities,
    pub role: Role,
    pub created: Time,
}

impl Terms {
    /// The best cipher that both sides offer.
    pub fn cipher(&self) -> Cipher {
        self.own_abilities.best_cipher.min(self.peer_abilities.best_cipher)
    }
}

/// Data has been sent since the control plane last asked.
const SENDING: u8 = 0;
/// No data has been sent since the control plane last asked.
const QUIET: u8 = 1;
/// No data has been sent lately, and the next packet must be reported to the control plane.
const ASLEEP: u8 = 2;

/// A key for each direction, with their counters and replay windows.
pub struct Session {
    pub terms: Terms,
    sealing: Key,
    opening: Key,
    /// How many data frames have been sealed, in all lanes together.
    data_sealed: AtomicU64,
    control_sealed: AtomicU64,
    /// There is a window for each of our threads. The kernel gives a lane to the same thread each time, so
    /// they do not share these locks.
    data_windows: Box<[Mutex<ReplayWindow>]>,
    /// Control frames overtake data. In one window with it, they would push it out.
    control_window: Mutex<ReplayWindow>,
    has_opened_any: AtomicBool,
    /// How many flows to this peer have been given a lane.
    flows: AtomicU8,
    /// This holds [`SENDING`], [`QUIET`] or [`ASLEEP`].
    sending: AtomicU8,
    /// Whether a flood has gone to the peer since the control plane last asked.
    has_flooded: AtomicBool,
    /// What `received` was when the control plane last asked.
    received_before: AtomicU64,
    /// How many frames have been split into pieces, which numbers the next.
    split_frames: AtomicU16,
    /// These count the bytes of data frames on the link to this peer, whoever they are from or for.
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

impl Session {
    pub(super) fn new(terms: Terms, sealing: &[u8; 32], opening: &[u8; 32]) -> Self {
        Self {
            sealing: Key::new(terms.cipher(), sealing),
            opening: Key::new(terms.cipher(), opening),
            data_sealed: AtomicU64::default(),
            control_sealed: AtomicU64::default(),
            data_windows: (0..terms.own_abilities.threads).map(|_| Mutex::default()).collect(),
            control_window: Mutex::default(),
            has_opened_any: AtomicBool::default(),
            flows: AtomicU8::default(),
            terms,
            sending: AtomicU8::new(ASLEEP),
            has_flooded: AtomicBool::default(),
            received_before: AtomicU64::default(),
            split_frames: AtomicU16::default(),
            sent: AtomicU64::default(),
            received: AtomicU64::default(),
        }
    }

    pub fn traffic(&self) -> Traffic {
        Traffic { sent: self.sent.load(Relaxed), received: self.received.load(Relaxed) }
    }

    /// Returns the lane for a new flow to this peer. Flows take the lanes in turn, which spreads even a few
    /// evenly.
    pub fn next_lane(&self) -> Lane {
        Lane::numbered(self.flows.fetch_add(1, Relaxed))
    }

    /// Sets the counters for `count` frames aside. The `lane` is left out for a peer that knows none.
    #[inline]
    pub fn reserve(&self, kind: Kind, lane: Lane, count: usize) -> Result<Sealing<'_>, DropReason> {
        let (sealed, high_bits) = if kind as u8 & DATA_BIT == 0 {
            (&self.control_sealed, CONTROL_COUNTER)
        } else if self.terms.peer_abilities.has_bundles_and_lanes {
            (&self.data_sealed, u32::from(lane.number()) << COUNT_BITS)
        } else {
            (&self.data_sealed, 0)
        };
        let first = sealed.fetch_add(count as u64, Relaxed);
        let end = first + count as u64;
        if end > MAX_FRAMES {
            return Err(DropReason::NoKey);
        }
        Ok(Sealing { session: self, kind, high_bits, counts: first as u32..end as u32 })
    }

    pub fn seal_to_vec(&self, kind: Kind, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut frame = vec![0; HEADER_SIZE + payload.len() + TAG_SIZE];
        self.reserve(kind, Lane::default(), 1)?.seal(payload, &mut frame).map(|()| frame)
    }

    /// Opens a frame in place, and returns its payload. A second copy of the frame is refused.
    pub fn open<'a>(&self, frame: &'a mut [u8]) -> Result<&'a mut [u8], DropReason> {
        let (counter, payload) = self.decrypt(frame)?;
        self.window(counter).admit(counter).map(|()| payload)
    }

    /// Does the first half of [`Self::open`]. Returns the payload, and the counter, which has yet to pass
    /// its [`Window`].
    #[inline]
    pub fn decrypt<'a>(&self, frame: &'a mut [u8]) -> Result<(u32, &'a mut [u8]), DropReason> {
        let (header, payload, tag) = frame::split(frame)?;
        self.opening.decrypt_in_place(header, payload, tag)?;
        Ok((frame::counter(header), payload))
    }

    /// As [`Self::decrypt`], but writes the payload to `plaintext`, which has its length.
    #[inline]
    pub fn decrypt_into(
        &self,
        header: &Header,
        ciphertext: &[u8],
        tag: &Tag,
        plaintext: &mut [u8],
    ) -> Result<u32, DropReason> {
        self.opening.decrypt(header, ciphertext, tag, plaintext).map(|()| frame::counter(header))
    }

    /// Locks the replay window that `counter` belongs in. A thread must hold only one window at a time.
    #[inline]
    pub fn window(&self, counter: u32) -> Window<'_> {
        let window = if counter & CONTROL_COUNTER == 0 {
            &self.data_windows[(counter >> COUNT_BITS) as usize % self.data_windows.len()]
        } else {
            &self.control_window
        };
        Window { session: self, window: lock(window) }
    }

    /// Notes that data is being sent. Returns whether to tell the control plane.
    pub fn mark_sending(&self) -> bool {
        self.sending.load(Relaxed) != SENDING && self.sending.swap(SENDING, Relaxed) == ASLEEP
    }

    /// Notes that a flooded packet is being sent.
    pub fn mark_flooding(&self) {
        self.has_flooded.store(true, Relaxed);
    }

    /// Returns whether data was sent, and received on the link itself, since the last call.
    pub(super) fn take_activity(&self, watch: Watch) -> Activity {
        let next = |state| if watch == Watch::WakeOnSend && state != SENDING { ASLEEP } else { QUIET };
        let before = self.sending.fetch_update(Relaxed, Relaxed, |state| Some(next(state)));
        let received = self.received.load(Relaxed);
        let has_received = self.received_before.swap(received, Relaxed) != received;
        Activity {
            has_sent: before == Ok(SENDING),
            has_received,
            has_flooded: self.has_flooded.swap(false, Relaxed),
        }
    }

    pub(super) fn next_split_number(&self) -> u16 {
        self.split_frames.fetch_add(1, Relaxed)
    }

    pub fn frames_sealed(&self) -> u64 {
        self.data_sealed.load(Relaxed) + self.control_sealed.load(Relaxed)
    }

    /// Whether the peer has shown that it holds these keys.
    pub fn has_opened_any(&self) -> bool {
        self.has_opened_any.load(Relaxed)
    }
}

/// Counters that have been set aside for frames of one kind and lane.
pub struct Sealing<'a> {
    session: &'a Session,
    kind: Kind,
    /// The bits of each counter above its count.
    high_bits: u32,
    counts: Range<u32>,
}

impl Sealing<'_> {
    /// Seals `payload` into `frame`, which is longer by the header and the tag.
    #[inline]
    pub fn seal(&mut self, payload: &[u8], frame: &mut [u8]) -> Result<(), DropReason> {
        let (header, ciphertext, tag) = frame::split(frame)?;
        *header = self.next_header()?;
        *tag = self.session.sealing.encrypt(header, payload, ciphertext);
        Ok(())
    }

    /// `frame` is room for the header, the payload, and room for the tag.
    #[inline]
    pub fn seal_in_place(&mut self, frame: &mut [u8]) -> Result<(), DropReason> {
        let (header, payload, tag) = frame::split(frame)?;
        *header = self.next_header()?;
        *tag = self.session.sealing.encrypt_in_place(header, payload);
        Ok(())
    }

    #[inline]
    fn next_header(&mut self) -> Result<Header, DropReason> {
        let count = self.counts.next().ok_or(DropReason::NoKey)?;
        Ok(frame::header(self.kind, self.session.terms.remote_index, self.high_bits | count))
    }
}

/// A locked replay window. It must be given only the counters of authentic frames of its own lanes.
pub struct Window<'a> {
    session: &'a Session,
    window: MutexGuard<'a, ReplayWindow>,
}

impl Window<'_> {
    /// Records `counter`, unless it has been seen.
    #[inline]
    pub fn admit(&mut self, counter: u32) -> Result<(), DropReason> {
        if !self.window.admit((counter & COUNT_MASK).into()) {
            return Err(DropReason::Replayed);
        }
        // Only the first frame writes, so that threads do not contend.
        if !self.session.has_opened_any() {
            self.session.has_opened_any.store(true, Relaxed);
        }
        Ok(())
    }

    /// Records the counters that lie at these `offsets` from `first`, or none of them if any has been seen.
    #[inline]
    pub fn admit_all(&mut self, first: u32, offsets: Range<u32>) -> Result<(), DropReason> {
        let first = first & COUNT_MASK;
        let mut counts = first + offsets.start..first + offsets.end;
        if counts.end > COUNT_MASK + 1 {
            return Err(DropReason::Malformed);
        }
        if !counts.clone().all(|count| self.window.is_new(count.into())) {
            return Err(DropReason::Replayed);
        }
        counts.try_for_each(|count| self.admit(count))
    }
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
            own_abilities: Abilities::new(cipher, 3),
            peer_abilities: Abilities::new(cipher, 3),
            role: Role::Initiator,
            created: Time::ZERO,
        };
        Session::new(terms, &[7; 32], &[7; 32])
    }

    #[test]
    fn a_frame_opens_once_and_only_unaltered() {
        for cipher in Cipher::ALL {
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

    fn sealed_in(session: &Session, lane: u8) -> Vec<u8> {
        let mut frame = vec![0; frame::OVERHEAD];
        session.reserve(Kind::Packet, Lane::numbered(lane), 1).unwrap().seal(&[], &mut frame).unwrap();
        frame
    }

    #[test]
    fn lanes_share_one_count_and_only_a_peer_that_knows_them_gets_any() {
        let mut session = looped(Cipher::Aegis128L);
        assert_eq!(sealed_in(&session, 7)[..HEADER_SIZE], [0x18, 1, 2, 3, 0x70, 0, 0, 0]);
        assert_eq!(sealed_in(&session, 2)[..HEADER_SIZE], [0x18, 1, 2, 3, 0x20, 0, 0, 1]);
        session.terms.peer_abilities = Abilities::from_flags(0x01);
        assert_eq!(sealed_in(&session, 7)[..HEADER_SIZE], [0x18, 1, 2, 3, 0, 0, 0, 2]);
    }

    #[test]
    fn the_lanes_of_another_thread_open_while_a_window_is_locked_and_far_ahead() {
        let session = looped(Cipher::Aegis128L);
        let frames = [1, 2, 4].map(|lane| sealed_in(&session, lane));
        let mut window = session.window(0);
        window.admit(1_000_000).unwrap();
        for frame in frames {
            assert!(session.open(&mut frame.clone()).is_ok());
            assert_eq!(session.open(&mut frame.clone()), Err(DropReason::Replayed));
        }
    }

    #[test]
    fn counters_that_are_admitted_together_are_refused_together() {
        let session = looped(Cipher::Aegis128L);
        let mut window = session.window(0);
        window.admit(15).unwrap();
        assert_eq!(window.admit_all(10, 2..8), Err(DropReason::Replayed));
        assert_eq!(window.admit_all(10, 2..5), Ok(()));
        assert_eq!(window.admit(14), Err(DropReason::Replayed));
        assert_eq!(window.admit_all(COUNT_MASK, 0..2), Err(DropReason::Malformed));
    }

    #[test]
    fn a_worn_out_key_seals_nothing() {
        let session = looped(Cipher::Aes256Gcm);
        session.data_sealed.store(MAX_FRAMES - 1, Relaxed);
        assert!(session.seal_to_vec(Kind::Packet, &[]).is_ok());
        assert_eq!(session.seal_to_vec(Kind::Packet, &[]), Err(DropReason::NoKey));
    }
}
