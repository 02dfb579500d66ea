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

/// The gaps between probes, and between those that follow an overdue one.
#[derive(Clone, Copy)]
pub struct Probing {
    pub regular: Duration,
    pub in_doubt: Duration,
}

pub const BUSY_PROBING: Probing =
    Probing { regular: Duration::from_millis(100), in_doubt: Duration::from_millis(25) };
/// Also what keeps a NAT's binding alive.
pub const IDLE_PROBING: Probing =
    Probing { regular: Duration::from_millis(1500), in_doubt: Duration::from_millis(100) };
/// A link is busy for this long after it last carried data.
pub const BUSY_FOR: Duration = Duration::from_secs(3);
/// After an error report, this many overdue probes are enough.
pub const SUSPECT_PROBES: u32 = 4;
/// A link that is down is probed briskly for a while, then slowly, and is then forgotten.
pub const RECOVERY_INTERVAL: Duration = Duration::from_millis(200);
pub const RECOVERY_FOR: Duration = Duration::from_secs(10);
pub const ABANDON_AFTER: Duration = Duration::from_secs(60);
pub const ASK_ADDRESS_EVERY: u32 = 8;
/// A link stays wanted this long after its reason has gone, in case another comes.
pub const WANT_LINGER: Duration = Duration::from_secs(3);
/// An unused shortcut says so after the first, and is dropped after the second.
pub const LAPSING_AFTER: Duration = Duration::from_secs(10);
pub const SHORTCUT_IDLE: Duration = Duration::from_secs(60);
/// A shortcut that became the only way to a member is an OLSR link for this long, and again if it still is.
pub const LAST_RESORT_FOR: Duration = Duration::from_secs(600);
/// Unanswered knocks by UDP before a configured peer is also tried by TCP.
pub const KNOCKS_BEFORE_TCP: u32 = 5;
