//! The overlay's timings and limits.

use std::time::Duration;

/// By default, a session's initiator starts the next handshake at this age.
pub const ROTATE_AFTER: Duration = Duration::from_secs(120);
/// A session's keys are dropped at this age.
pub const SESSION_LIFETIME: Duration = Duration::from_secs(180);
/// By default, keys are also rotated once they have sealed this many frames, which is half their limit.
pub const ROTATE_AFTER_FRAMES: u64 = 1 << 27;
/// 2^28 frames of 1.4 kB are the 2^34.5 blocks that RFC 8446 section 5.5 allows one AES-GCM key.
pub const MAX_FRAMES: u64 = 1 << 28;
/// A peer keeps this many sessions. The older ones open frames that were under way, or follow a crossed
/// handshake.
pub const SESSIONS_PER_PEER: usize = 4;
/// Sessions are checked for age and volume this often.
pub const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A shorter wait of a probe to leave the host cannot move its link's cost, and is not recorded.
pub const LEAST_SEND_DELAY: Duration = Duration::from_micros(500);

/// An unanswered handshake frame is sent again after a gap that doubles between these.
pub const RESEND_MIN: Duration = Duration::from_millis(50);
pub const RESEND_MAX: Duration = Duration::from_millis(800);
/// After a knock has been answered, the next to that address waits this long.
pub const REDIAL_GAP: Duration = Duration::from_millis(500);
/// A step of a handshake is given up after this long.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A cookie is good in the period in which it was made and in the next.
pub const COOKIE_PERIOD: Duration = Duration::from_secs(10);
/// From each of its pools, a node answers a burst of this many initiations, and then one in each
/// [`HANDSHAKE_SPACING`].
pub const HANDSHAKE_BURST: u32 = 512;
pub const HANDSHAKE_SPACING: Duration = Duration::from_millis(5);
/// This many handshakes can be under way that the node has begun, and as many from each pool.
pub const MAX_HANDSHAKES: usize = 1024;
/// The size of each replay cache. It holds more initiations than one pool admits while a cookie is good.
pub const REMEMBERED_FRAMES: usize = 8192;
pub const MAX_PEERS: usize = 4096;

/// How a path is probed.
#[derive(Clone, Copy)]
pub struct Probing {
    /// The gap between probes.
    pub regular: Duration,
    /// The gap once a reply is overdue.
    pub in_doubt: Duration,
    /// However short the round trip, no reply is overdue sooner.
    pub min_timeout: Duration,
}

pub const BUSY_PROBING: Probing = Probing {
    regular: Duration::from_millis(100),
    in_doubt: Duration::from_millis(25),
    min_timeout: Duration::from_millis(50),
};
/// The probes of an idle link are also the keepalives of its NAT's binding.
pub const IDLE_PROBING: Probing = Probing {
    regular: Duration::from_millis(1500),
    in_doubt: Duration::from_millis(100),
    min_timeout: Duration::from_millis(100),
};
/// A link is busy for this long after it last carried data.
pub const BUSY_FOR: Duration = Duration::from_secs(3);
/// A link that carries data looks for other paths to its peer this often.
pub const EXPLORE_INTERVAL: Duration = Duration::from_secs(30);
/// After an error from the kernel or ICMP, a link goes down once more than this many probes are overdue.
pub const SUSPECT_PROBES: u32 = 4;
/// A link that is down is probed at this interval for [`RECOVERY_FOR`], and then as an idle one is.
pub const RECOVERY_INTERVAL: Duration = Duration::from_millis(200);
pub const RECOVERY_FOR: Duration = Duration::from_secs(10);
/// A link that is down is forgotten this long after its last reply.
pub const ABANDON_AFTER: Duration = Duration::from_secs(60);
/// One probe in this many asks where it came from, which notices a change of the NAT's binding.
pub const ASK_ADDRESS_EVERY: u32 = 8;
/// A link on TCP tries UDP again beside one probe in this many.
pub const TRY_UDP_EVERY: u32 = 4;
/// A link stays wanted this long after its reason has gone, in case another comes.
pub const WANT_LINGER: Duration = Duration::from_secs(3);
/// A shortcut that has been unused for this long says so in its probes.
pub const LAPSING_AFTER: Duration = Duration::from_secs(10);
/// A shortcut that has been unused for this long is dropped.
pub const SHORTCUT_IDLE: Duration = Duration::from_secs(60);
/// A shortcut that became the only way to a member is an OLSR link for this long, and again if it still is.
pub const LAST_RESORT_FOR: Duration = Duration::from_secs(600);
/// A configured peer is also tried by TCP after this many unanswered knocks by UDP.
pub const KNOCKS_BEFORE_TCP: u32 = 5;
/// In a mesh that has been rotated, one in this many unanswered knocks is followed by a notice of that.
pub const KNOCKS_PER_NOTICE: u32 = 3;
