//! The envelope of handshake frames, and the gate that checks its tag.
//!
//! The tag is under a key that all members share. So a stranger's frame gets no reply, and costs one HMAC for
//! each generation whose key is tried.

use std::sync::Arc;

use ring::hmac;

use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::{DropReason, KeyIndex, Via};
use crate::trust::Mesh;

/// A whole HMAC-SHA-256.
pub type GateTag = [u8; 32];
/// Any handshake frame fits IPv6's minimum MTU, relayed or not.
const MAX_FRAME_SIZE: usize = 1180;

/// The fields of a handshake frame, without its tag.
pub struct Envelope<'a> {
    pub kind: Kind,
    pub sender: KeyIndex,
    /// This is [`KeyIndex::UNKNOWN`] until the receiver has told its index.
    pub receiver: KeyIndex,
    pub body: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// Parses a frame that the gate has admitted.
    pub fn parse(frame: &'a [u8]) -> Result<(Self, GateTag), DropReason> {
        let (content, tag) = frame.split_last_chunk().ok_or(DropReason::Malformed)?;
        let mut input = Cursor(content);
        let kind = Kind::of(input.bytes(1)?)?;
        let sender = input.array()?.into();
        let receiver = input.array()?.into();
        Ok((Self { kind, sender, receiver, body: input.0 }, *tag))
    }
}

/// A handshake frame that has arrived.
pub struct Incoming<'a> {
    pub via: Via,
    pub envelope: Envelope<'a>,
    /// The tag also identifies the frame, which is how a repeat of it is recognised.
    pub tag: GateTag,
}

impl<'a> Incoming<'a> {
    pub fn parse(via: Via, frame: &'a [u8]) -> Result<Self, DropReason> {
        let (envelope, tag) = Envelope::parse(frame)?;
        Ok(Self { via, envelope, tag })
    }
}

/// Tags handshake frames under the key of one generation of the mesh, and checks their tags.
#[derive(Clone)]
pub struct Gate(hmac::Key);

impl Gate {
    pub fn new(mesh: &Mesh) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &*mesh.shared_key("gate")))
    }

    /// Checks that a member of this mesh made `frame`.
    pub fn admit(&self, frame: &[u8]) -> Result<(), DropReason> {
        if frame.len() > MAX_FRAME_SIZE {
            return Err(DropReason::Malformed);
        }
        let (content, tag): (_, &GateTag) = frame.split_last_chunk().ok_or(DropReason::Malformed)?;
        hmac::verify(&self.0, content, tag).map_err(|_| DropReason::Stranger)
    }

    /// Returns the envelope as a frame, with its tag.
    pub fn emit(&self, envelope: &Envelope) -> Vec<u8> {
        let mut frame = vec![envelope.kind as u8];
        frame.extend(envelope.sender.bytes());
        frame.extend(envelope.receiver.bytes());
        frame.extend(envelope.body);
        frame.extend(hmac::sign(&self.0, &frame).as_ref());
        frame
    }
}

/// The gate of the mesh's generation, and then those of the earlier ones. The default admits nothing.
#[derive(Clone, Default)]
pub struct Gates(Arc<[Gate]>);

impl Gates {
    pub fn new(generations: &[Mesh]) -> Self {
        Self(generations.iter().map(Gate::new).collect())
    }

    /// Returns the envelope as a frame for a member that is `behind` by this many rotations.
    pub fn emit(&self, behind: usize, envelope: &Envelope) -> Vec<u8> {
        self.0[behind].emit(envelope)
    }

    /// Checks that a member made `frame`, and returns by how many rotations that member is behind. An earlier
    /// generation's key passes only the kinds of frame that it takes to catch up.
    pub fn admit(&self, frame: &[u8]) -> Result<usize, DropReason> {
        let may_be_behind = matches!(Kind::of(frame)?, Kind::Knock | Kind::CatchUp);
        for (behind, gate) in self.0.iter().enumerate().take(if may_be_behind { usize::MAX } else { 1 }) {
            match gate.admit(frame) {
                Err(DropReason::Stranger) => {}
                outcome => return outcome.map(|()| behind),
            }
        }
        Err(DropReason::Stranger)
    }
}
