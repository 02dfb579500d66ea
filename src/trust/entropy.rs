//! Key derivation, and the source of a node's key-grade randomness.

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

/// Encrypts or decrypts up to 32 bytes. A `key` must meet each `input` with only one text.
pub fn mask<const N: usize>(key: &[u8], input: &[u8], text: &[u8; N]) -> [u8; N] {
    let pad = derive(key, input);
    std::array::from_fn(|index| text[index] ^ pad[index])
}

/// A generator of keys.
pub enum Entropy {
    /// It follows from a seed, so that a simulation replays. The state is replaced at every draw.
    Seeded(Zeroizing<[u8; 32]>),
    /// Every draw calls this function. A state in memory would repeat its keys in each virtual machine that
    /// is restored from one snapshot, whereas the kernel reseeds.
    Fresh(fn() -> [u8; 32]),
}

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self::Seeded(seed.into())
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(SHA256_OUTPUT_LEN) {
            chunk.copy_from_slice(&self.draw()[..chunk.len()]);
        }
    }

    fn draw(&mut self) -> Zeroizing<[u8; 32]> {
        match self {
            Self::Seeded(state) => {
                let output = derive(&**state, b"output");
                *state = derive(&**state, b"next");
                output
            }
            Self::Fresh(source) => source().into(),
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
