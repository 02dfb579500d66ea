//! Key derivation, and key-grade randomness from a seed.

use ring::digest::SHA256_OUTPUT_LEN;
use ring::hmac;
use zeroize::Zeroizing;

/// Returns the HMAC-SHA-256 of `input` under `key`.
pub fn derive(key: &[u8], input: &[u8]) -> Zeroizing<[u8; 32]> {
    let mut derived = Zeroizing::new([0; 32]);
    derived.copy_from_slice(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input).as_ref());
    derived
}

/// Returns the first `N` bytes of [`derive`], for a checksum or a digest that is no key.
pub fn derive_bytes<const N: usize>(key: &[u8], input: &[u8]) -> [u8; N] {
    let digest = derive(key, input);
    std::array::from_fn(|index| digest[index])
}

/// A generator of keys. It replaces its state at every draw, so that a stolen state tells nothing of earlier
/// keys.
pub struct Entropy(Zeroizing<[u8; 32]>);

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self(seed.into())
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(SHA256_OUTPUT_LEN) {
            chunk.copy_from_slice(&derive(&*self.0, b"output")[..chunk.len()]);
            self.0 = derive(&*self.0, b"next");
        }
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    /// Returns a generator whose output tells nothing of this one.
    pub fn fork(&mut self) -> Self {
        Self::new(self.array())
    }
}
