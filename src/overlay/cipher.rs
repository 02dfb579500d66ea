//! The ciphers that a session can use, behind one kind of key.

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::DropReason;
use super::frame::{self, Header, Tag};
use crate::os::aegis::Aegis;

/// The ciphers in rising order of preference. A node that offers one offers the earlier ones too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cipher {
    ChaCha20Poly1305,
    Aes256Gcm,
    Aegis128L,
}

impl Cipher {
    pub const ALL: [Self; 3] = [Self::ChaCha20Poly1305, Self::Aes256Gcm, Self::Aegis128L];

    pub fn name(self) -> &'static str {
        match self {
            Self::ChaCha20Poly1305 => "chacha20-poly1305",
            Self::Aes256Gcm => "aes-256-gcm",
            Self::Aegis128L => "aegis-128l",
        }
    }
}

/// The key of one direction. A frame's header is its associated data, and the counter there makes its nonce.
pub enum Key {
    /// ring works only in place, so sealing or opening into another buffer costs a copy.
    Ring(Box<LessSafeKey>),
    /// The salt gives each key nonces of its own, so attacking many sessions at once is no easier than one.
    Aegis { key: [u8; 16], salt: u128 },
}

impl Key {
    pub fn new(cipher: Cipher, bytes: &[u8; 32]) -> Self {
        let algorithm = match cipher {
            Cipher::ChaCha20Poly1305 => &CHACHA20_POLY1305,
            Cipher::Aes256Gcm => &AES_256_GCM,
            Cipher::Aegis128L => {
                let halves = bytes.as_chunks().0;
                return Self::Aegis { key: halves[0], salt: u128::from_be_bytes(halves[1]) };
            }
        };
        let key = UnboundKey::new(algorithm, bytes).expect("both of ring's ciphers take 32-byte keys");
        Self::Ring(Box::new(LessSafeKey::new(key)))
    }

    #[inline]
    pub fn encrypt_in_place(&self, header: &Header, payload: &mut [u8]) -> Tag {
        match self {
            Self::Aegis { key, salt } => aegis(key, *salt, header).encrypt_in_place(header, payload),
            Self::Ring(key) => {
                let tag = key.seal_in_place_separate_tag(ring_nonce(header), Aad::from(header), payload);
                let tag = tag.expect("a frame is far below the cipher's limit");
                tag.as_ref().try_into().expect("both of ring's ciphers have 16-byte tags")
            }
        }
    }

    #[inline]
    pub fn encrypt(&self, header: &Header, plaintext: &[u8], ciphertext: &mut [u8]) -> Tag {
        match self {
            Self::Aegis { key, salt } => aegis(key, *salt, header).encrypt(header, plaintext, ciphertext),
            Self::Ring(_) => {
                ciphertext.copy_from_slice(plaintext);
                self.encrypt_in_place(header, ciphertext)
            }
        }
    }

    #[inline]
    pub fn decrypt_in_place(&self, header: &Header, payload: &mut [u8], tag: &Tag) -> Result<(), DropReason> {
        let is_authentic = match self {
            Self::Aegis { key, salt } => aegis(key, *salt, header).decrypt_in_place(header, payload, tag),
            Self::Ring(key) => key
                .open_in_place_separate_tag(
                    ring_nonce(header),
                    Aad::from(header),
                    (*tag).into(),
                    payload,
                    0..,
                )
                .is_ok(),
        };
        is_authentic.then_some(()).ok_or(DropReason::BadTag)
    }

    #[inline]
    pub fn decrypt(
        &self,
        header: &Header,
        ciphertext: &[u8],
        tag: &Tag,
        plaintext: &mut [u8],
    ) -> Result<(), DropReason> {
        match self {
            Self::Aegis { key, salt } => {
                let is_authentic = aegis(key, *salt, header).decrypt(header, ciphertext, tag, plaintext);
                is_authentic.then_some(()).ok_or(DropReason::BadTag)
            }
            Self::Ring(_) => {
                plaintext.copy_from_slice(ciphertext);
                self.decrypt_in_place(header, plaintext, tag)
            }
        }
    }
}

#[inline]
fn aegis<'a>(key: &'a [u8; 16], salt: u128, header: &Header) -> Aegis<'a> {
    Aegis::new(key, (salt ^ u128::from(frame::counter(header))).to_be_bytes())
}

/// The nonce is the counter, after zeros.
#[inline]
fn ring_nonce(header: &Header) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - size_of::<u32>()..].copy_from_slice(&frame::counter(header).to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aegis_takes_its_key_from_the_first_half_and_salts_the_counter_with_the_second() {
        let bytes: [u8; 32] = std::array::from_fn(|index| index as u8);
        let header = [0x18, 1, 2, 3, 0x10, 0, 0, 0xff];
        let nonce = [16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28 ^ 0x10, 29, 30, 31 ^ 0xff];
        let expected = Aegis::new(bytes.first_chunk().unwrap(), nonce).encrypt_in_place(&header, &mut []);
        assert_eq!(Key::new(Cipher::Aegis128L, &bytes).encrypt_in_place(&header, &mut []), expected);
    }
}
