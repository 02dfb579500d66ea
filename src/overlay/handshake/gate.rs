//! The envelope of handshake frames. Its tag costs a stranger's frame one HMAC and no reply.

use ring::hmac;

use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::{DropReason, KeyIndex};
use crate::trust::Mesh;

/// A whole HMAC-SHA-256.
pub type GateTag = [u8; 32];
/// Any handshake frame fits IPv6's minimum MTU, relayed or not.
const MAX_FRAME: usize = 1180;

pub struct Envelope<'a> {
    pub kind: Kind,
    pub sender: KeyIndex,
    /// Zero while the sender does not know it.
    pub receiver: KeyIndex,
    pub body: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// For a frame that the gate has admitted.
    pub fn parse(frame: &'a [u8]) -> Result<(Self, GateTag), DropReason> {
        let (content, tag) = frame.split_last_chunk().ok_or(DropReason::Malformed)?;
        let mut input = Cursor(content);
        let kind = Kind::of(input.bytes(1)?)?;
        Ok((
            Self { kind, sender: input.array()?.into(), receiver: input.array()?.into(), body: input.0 },
            *tag,
        ))
    }
}

#[derive(Clone)]
pub struct Gate(hmac::Key);

impl Gate {
    pub fn new(mesh: &Mesh) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &*mesh.shared_key("gate")))
    }

    pub fn admit(&self, frame: &[u8]) -> Result<(), DropReason> {
        let parts = frame.split_last_chunk().filter(|_| frame.len() <= MAX_FRAME);
        let (content, tag): (_, &GateTag) = parts.ok_or(DropReason::Malformed)?;
        hmac::verify(&self.0, content, tag).map_err(|_| DropReason::Stranger)
    }

    pub fn emit(&self, envelope: &Envelope) -> Vec<u8> {
        let mut frame =
            [&[envelope.kind as u8][..], &envelope.sender.bytes(), &envelope.receiver.bytes(), envelope.body]
                .concat();
        frame.extend_from_slice(hmac::sign(&self.0, &frame).as_ref());
        frame
    }
}
