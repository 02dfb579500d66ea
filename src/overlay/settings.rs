//! What the configuration decides of the overlay.

use std::time::Duration;

use super::tuning::{ROTATE_AFTER, ROTATE_AFTER_FRAMES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Whether this node has hardware for AES-256-GCM. A session uses that cipher if both ends do.
    pub has_fast_aes: bool,
    /// Whether to open links and shortcuts to members that are not configured peers.
    pub direct_paths: bool,
    /// The age at which a session's keys are replaced.
    pub rotate_after: Duration,
    /// The number of sealed frames at which a session's keys are replaced, whatever its age.
    pub rotate_after_frames: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            has_fast_aes: true,
            direct_paths: true,
            rotate_after: ROTATE_AFTER,
            rotate_after_frames: ROTATE_AFTER_FRAMES,
        }
    }
}
