//! What a node can open, as it tells its peers in the flags of its introduction.

use super::cipher::Cipher;
use super::frame::Lane;

const AES_GCM: u8 = 0x01;
const AEGIS: u8 = 0x02;
const BUNDLES_AND_LANES: u8 = 0x04;
/// These bits hold the number of threads, less one.
const THREADS_MASK: u8 = 0x70;
const THREADS_SHIFT: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abilities {
    /// The most preferred cipher that the node offers.
    pub best_cipher: Cipher,
    /// Whether it knows bundles and lanes, as a node of the first release does not.
    pub has_bundles_and_lanes: bool,
    /// The threads over which it spreads lanes. There are from 1 to [`Lane::COUNT`].
    pub threads: u8,
}

impl Abilities {
    /// The abilities of a node of this release with this many packet threads.
    pub fn new(best_cipher: Cipher, threads: usize) -> Self {
        let threads = threads.clamp(1, Lane::COUNT.into()) as u8;
        Self { best_cipher, has_bundles_and_lanes: true, threads }
    }

    /// Unknown flags are ignored.
    pub fn from_flags(flags: u8) -> Self {
        let best_cipher = if flags & AEGIS != 0 {
            Cipher::Aegis128L
        } else if flags & AES_GCM != 0 {
            Cipher::Aes256Gcm
        } else {
            Cipher::ChaCha20Poly1305
        };
        let has_bundles_and_lanes = flags & BUNDLES_AND_LANES != 0;
        let further_threads = if has_bundles_and_lanes { (flags & THREADS_MASK) >> THREADS_SHIFT } else { 0 };
        Self { best_cipher, has_bundles_and_lanes, threads: 1 + further_threads }
    }

    pub fn flags(self) -> u8 {
        let ciphers = match self.best_cipher {
            Cipher::ChaCha20Poly1305 => 0,
            Cipher::Aes256Gcm => AES_GCM,
            Cipher::Aegis128L => AES_GCM | AEGIS,
        };
        let frames = if self.has_bundles_and_lanes { BUNDLES_AND_LANES } else { 0 };
        ciphers | frames | (self.threads - 1) << THREADS_SHIFT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_those_of_the_protocol() {
        let released = |best_cipher| Abilities { best_cipher, has_bundles_and_lanes: false, threads: 1 };
        for (flags, abilities) in [
            (0x00, released(Cipher::ChaCha20Poly1305)),
            (0x01, released(Cipher::Aes256Gcm)),
            (0x04, Abilities::new(Cipher::ChaCha20Poly1305, 1)),
            (0x35, Abilities::new(Cipher::Aes256Gcm, 4)),
            (0x77, Abilities::new(Cipher::Aegis128L, 64)),
        ] {
            assert_eq!(abilities.flags(), flags);
            assert_eq!(Abilities::from_flags(flags), abilities);
        }
    }
}
