//! Seals a message that belongs to no session, under a key that all members of a mesh share.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::trust::Mesh;

pub type SharedNonce = [u8; NONCE_LEN];

pub struct SharedCipher(LessSafeKey);

impl SharedCipher {
    pub fn new(mesh: &Mesh, purpose: &str) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &*mesh.shared_key(purpose));
        Self(LessSafeKey::new(key.expect("the key has 32 bytes")))
    }

    /// Returns the nonce, the ciphertext and the tag. No nonce may be used for two different messages.
    pub fn seal(&self, nonce: SharedNonce, associated_data: &[u8], mut message: Vec<u8>) -> Vec<u8> {
        self.0
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(associated_data),
                &mut message,
            )
            .expect("a datagram is far below the cipher's limit");
        [&nonce[..], &message].concat()
    }

    /// Opens in place what [`Self::seal`] returned.
    pub fn open<'a>(&self, associated_data: &[u8], sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        let (nonce, rest) = sealed.split_first_chunk_mut()?;
        Some(
            self.0
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(associated_data), rest)
                .ok()?,
        )
    }
}
