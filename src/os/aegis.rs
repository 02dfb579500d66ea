//! AEGIS-128L (RFC 10032) from one buffer into another, by libaegis's C interface.
//!
//! The crate's safe calls for that wipe their state byte by byte, which takes longer than the copy that they
//! save. Nothing here does I/O, so the overlay may use it.

use std::ffi::c_int;

use aegis::aegis128l::{Aegis128L, Key, Nonce};

const TAG_SIZE: usize = 16;
type Tag = [u8; TAG_SIZE];

unsafe extern "C" {
    fn aegis128l_encrypt_detached(
        ciphertext: *mut u8,
        tag: *mut u8,
        tag_size: usize,
        plaintext: *const u8,
        size: usize,
        associated: *const u8,
        associated_size: usize,
        nonce: *const u8,
        key: *const u8,
    ) -> c_int;

    fn aegis128l_decrypt_detached(
        plaintext: *mut u8,
        ciphertext: *const u8,
        size: usize,
        tag: *const u8,
        tag_size: usize,
        associated: *const u8,
        associated_size: usize,
        nonce: *const u8,
        key: *const u8,
    ) -> c_int;
}

/// The cipher for one message.
pub struct Aegis<'a> {
    key: &'a Key,
    nonce: Nonce,
    /// The crate's own interface. Making it also has libaegis pick its code for this processor.
    in_place: Aegis128L<TAG_SIZE>,
}

impl<'a> Aegis<'a> {
    #[inline]
    pub fn new(key: &'a Key, nonce: Nonce) -> Self {
        Self { key, nonce, in_place: Aegis128L::new(key, &nonce) }
    }

    #[inline]
    pub fn encrypt_in_place(self, associated: &[u8], message: &mut [u8]) -> Tag {
        self.in_place.encrypt_in_place(message, associated)
    }

    /// Returns whether the message is authentic.
    #[inline]
    pub fn decrypt_in_place(self, associated: &[u8], message: &mut [u8], tag: &Tag) -> bool {
        self.in_place.decrypt_in_place(message, tag, associated).is_ok()
    }

    /// The two buffers must be of one length.
    #[inline]
    pub fn encrypt(self, associated: &[u8], plaintext: &[u8], ciphertext: &mut [u8]) -> Tag {
        assert_eq!(plaintext.len(), ciphertext.len());
        let mut tag = [0; TAG_SIZE];
        // SAFETY: each pointer is to as many bytes as its size says, or to the 16 of a nonce or a key.
        unsafe {
            aegis128l_encrypt_detached(
                ciphertext.as_mut_ptr(),
                tag.as_mut_ptr(),
                TAG_SIZE,
                plaintext.as_ptr(),
                plaintext.len(),
                associated.as_ptr(),
                associated.len(),
                self.nonce.as_ptr(),
                self.key.as_ptr(),
            );
        }
        tag
    }

    /// Returns whether the message is authentic. If not, `plaintext` is zeroed. The two buffers
    /// must be of one length.
    #[inline]
    pub fn decrypt(self, associated: &[u8], ciphertext: &[u8], tag: &Tag, plaintext: &mut [u8]) -> bool {
        assert_eq!(plaintext.len(), ciphertext.len());
        // SAFETY: each pointer is to as many bytes as its size says, or to the 16 of a nonce or a key.
        let status = unsafe {
            aegis128l_decrypt_detached(
                plaintext.as_mut_ptr(),
                ciphertext.as_ptr(),
                ciphertext.len(),
                tag.as_ptr(),
                TAG_SIZE,
                associated.as_ptr(),
                associated.len(),
                self.nonce.as_ptr(),
                self.key.as_ptr(),
            )
        };
        status == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The key, the nonce, the associated data, the message, the ciphertext and the tag, in hexadecimal.
    /// These are the test vectors of RFC 10032 appendix A.2. The invalid ones have no message.
    const VALID: [[&str; 6]; 5] = [
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "",
            "00000000000000000000000000000000",
            "c1c0e58bd913006feba00f4b3cc3594e",
            "abe0ece80c24868a226a35d16bdae37a",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "",
            "",
            "",
            "c2b879a67def9d74e6c14f708bbcc9b4",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "0001020304050607",
            "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f",
            "79d94593d8c2119d7e8fd9b8fc77845c5c077a05b2528b6ac54b563aed8efe84",
            "cc6f3372f6aa1bb82388d695c3962d9a",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "0001020304050607",
            "000102030405060708090a0b0c0d",
            "79d94593d8c2119d7e8fd9b8fc77",
            "5c04b3dba849b2701effbe32c7f0fab7",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f20212223242526272829",
            "101112131415161718191a1b1c1d1e1f202122232425262728292a2b2c2d2e2f3031323334353637",
            "b31052ad1cca4e291abcf2df3502e6bdb1bfd6db36798be3607b1f94d34478aa7ede7f7a990fec10",
            "7542a745733014f9474417b337399507",
        ],
    ];
    const INVALID: [[&str; 6]; 4] = [
        [
            "10000200000000000000000000000000",
            "10010000000000000000000000000000",
            "0001020304050607",
            "",
            "79d94593d8c2119d7e8fd9b8fc77",
            "5c04b3dba849b2701effbe32c7f0fab7",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "0001020304050607",
            "",
            "79d94593d8c2119d7e8fd9b8fc78",
            "5c04b3dba849b2701effbe32c7f0fab7",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "0001020304050608",
            "",
            "79d94593d8c2119d7e8fd9b8fc77",
            "5c04b3dba849b2701effbe32c7f0fab7",
        ],
        [
            "10010000000000000000000000000000",
            "10000200000000000000000000000000",
            "0001020304050607",
            "",
            "79d94593d8c2119d7e8fd9b8fc77",
            "6c04b3dba849b2701effbe32c7f0fab8",
        ],
    ];

    fn decode(vector: [&str; 6]) -> [Vec<u8>; 6] {
        vector.map(|text| data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap())
    }

    fn cipher<'a>(key: &'a [u8], nonce: &[u8]) -> Aegis<'a> {
        Aegis::new(key.try_into().unwrap(), nonce.try_into().unwrap())
    }

    #[test]
    fn every_call_gives_the_results_of_the_rfc() {
        for [key, nonce, associated, message, ciphertext, tag] in VALID.map(decode) {
            let tag: Tag = tag.try_into().unwrap();
            let mut buffer = vec![0xff; message.len()];
            assert_eq!(cipher(&key, &nonce).encrypt(&associated, &message, &mut buffer), tag);
            assert_eq!(buffer, ciphertext);
            assert!(cipher(&key, &nonce).decrypt(&associated, &ciphertext, &tag, &mut buffer));
            assert_eq!(buffer, message);
            assert_eq!(cipher(&key, &nonce).encrypt_in_place(&associated, &mut buffer), tag);
            assert_eq!(buffer, ciphertext);
            assert!(cipher(&key, &nonce).decrypt_in_place(&associated, &mut buffer, &tag));
            assert_eq!(buffer, message);
        }
    }

    #[test]
    fn the_forgeries_of_the_rfc_are_refused_and_show_no_plaintext() {
        for [key, nonce, associated, _, mut ciphertext, tag] in INVALID.map(decode) {
            let tag: Tag = tag.try_into().unwrap();
            let mut buffer = vec![0xff; ciphertext.len()];
            assert!(!cipher(&key, &nonce).decrypt(&associated, &ciphertext, &tag, &mut buffer));
            assert_eq!(buffer, vec![0; ciphertext.len()]);
            assert!(!cipher(&key, &nonce).decrypt_in_place(&associated, &mut ciphertext, &tag));
        }
    }
}
