//! The overlay's timings and limits.

use std::time::Duration;

/// The side that began a session begins the next at this age; the other side a sixth later.
pub const ROTATE_AFTER: Duration = Duration::from_secs(120);
/// A session's keys are dropped at this age.
pub const SESSION_LIFETIME: Duration = Duration::from_secs(180);
pub const ROTATE_AFTER_FRAMES: u64 = 1 << 27;
/// 2^28 frames of 1.4 kB are the 2^34.5 blocks that RFC 8446 section 5.5 allows one AES-GCM key.
pub const MAX_FRAMES: u64 = 1 << 28;
/// Older sessions still open frames that were under way, or sent after a crossed handshake.
pub const SESSIONS_PER_PEER: usize = 4;
/// How often sessions are checked for age and wear.
pub const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// An unanswered handshake frame is sent again after a gap that doubles between these.
pub const RESEND_MIN: Duration = Duration::from_millis(50);
pub const RESEND_MAX: Duration = Duration::from_millis(800);
/// After a knock has been answered, the next to that address waits this long.
pub const REDIAL_GAP: Duration = Duration::from_millis(500);
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A cookie is good in the period in which it was made and in the next.
pub const COOKIE_PERIOD: Duration = Duration::from_secs(10);
/// Handshakes answered: a burst, then one per spacing.
pub const HANDSHAKE_BURST: u32 = 512;
pub const HANDSHAKE_SPACING: Duration = Duration::from_millis(5);
/// In each role.
pub const MAX_HANDSHAKES: usize = 1024;
/// More than the rate limit admits while one cookie is good.
pub const REMEMBERED_FRAMES: usize = 8192;
pub const MAX_PEERS: usize = 4096;

pub const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A probe counts as lost after this, plus twice the round trip.
pub const PROBE_PATIENCE: Duration = Duration::from_millis(200);
/// A link on which nothing is heard for this long is down.
pub const LINK_TIMEOUT: Duration = Duration::from_secs(4);
