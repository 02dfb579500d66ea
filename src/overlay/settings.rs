//! What the configuration decides of the overlay.

use std::time::Duration;

use super::abilities::Abilities;
use super::cipher::Cipher;
use super::tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub abilities: Abilities,
    /// Whether the user has asked for the best cipher by name, and so must hear of a peer that lacks it.
    pub is_cipher_pinned: bool,
    /// Whether to open links and shortcuts to members that are not configured peers.
    pub direct_paths: bool,
    /// Whether to shut out the members that cannot sign their routing messages.
    pub requires_signatures: bool,
    /// The age at which a session's keys are replaced.
    pub rotate_after: Duration,
    /// The number of sealed frames at which a session's keys are replaced, whatever its age.
    pub rotate_after_frames: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            abilities: Abilities::new(Cipher::Aegis128L, 1),
            is_cipher_pinned: false,
            direct_paths: true,
            requires_signatures: false,
            rotate_after: ROTATE_AFTER,
            rotate_after_frames: ROTATE_AFTER_FRAMES,
        }
    }
}
