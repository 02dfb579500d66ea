//! Our own timings and limits. The RFC's constants are in `settings`.

use std::time::Duration;

use super::schedule::Pace;

/// How changes are sent, unless a mode says otherwise.
pub const AT_ONCE: Pace = Pace {
    delay: Duration::from_millis(5),
    gap_min: Duration::from_millis(10),
    gap_max: Duration::from_millis(640),
};
/// MAXJITTER for relaying news. Mere refreshes wait the RFC's MAXJITTER and so share packets.
pub const NEWS_JITTER: Duration = Duration::from_millis(4);
/// In a storm of news, such as a whole mesh starting, it shares packets too: a burst, then one per spacing.
pub const NEWS_BURST: u32 = 32;
pub const NEWS_SPACING: Duration = Duration::from_millis(100);

/// Above a link layer, the interval of an unchanged HELLO doubles up to this many times its setting,
pub const HELLO_STRETCH_MAX: u32 = 5;
/// and is valid for this many times as long, so that a run of lost ones does not end a live link.
pub const HELLO_HOLD_FACTOR: u32 = 4;
/// What a link costs that nobody has given a cost.
pub const DEFAULT_COST: u32 = 50_000;

/// An unchanged bulletin is repeated once at its usual interval, and then at this: the most that Vtime can cover.
pub const STRETCHED_INTERVAL: Duration = Duration::from_secs(1200);
/// A bulletin this close to expiry is asked for again, so that lost refreshes cause no outage.
pub const RENEWAL_MARGIN: Duration = Duration::from_secs(10);
/// A changed archive is announced once it has been still for the first, or after the second at the latest:
/// during a flood every digest differs.
pub const DIGEST_DELAY: Duration = Duration::from_millis(200);
pub const DIGEST_DELAY_MAX: Duration = Duration::from_secs(2);
/// It is announced once more after this, in case that was lost along with the flood.
pub const DIGEST_REPEAT: Duration = Duration::from_millis(800);
/// A differing digest is acted on if it still differs after this.
pub const SUMMARY_DELAY: Duration = Duration::from_millis(20);
/// Summaries to one neighbour are this far apart, and further for each bulletin that they list.
pub const SUMMARY_GAP: Duration = Duration::from_millis(100);
pub const SUMMARY_GAP_PER_BULLETIN: Duration = Duration::from_millis(2);
/// Messages handed to one neighbour: a burst, then one per spacing.
pub const HANDOVER_BURST: u32 = 4096;
pub const HANDOVER_SPACING: Duration = Duration::from_micros(500);

/// A changed list of members, or one that was asked for.
pub const TC_CLUSTER_PACE: Pace = Pace {
    delay: Duration::from_millis(100),
    gap_min: Duration::from_millis(500),
    gap_max: Duration::from_secs(2),
};
/// Among other routers, whose floods are slow and unreliable.
pub const PLAIN_PACE: Pace = Pace {
    delay: Duration::from_millis(200),
    gap_min: Duration::from_secs(1),
    gap_max: Duration::from_secs(4),
};
/// A head takes stock of its members this long after its cluster changed.
pub const CENSUS_DELAY: Duration = Duration::from_millis(100);
/// MAXJITTER for ROUTE messages, which packets are waiting for.
pub const ROUTE_JITTER: Duration = Duration::from_millis(10);
/// How long each try at finding a route waits for its answer.
pub const DISCOVERY_WAITS: [Duration; 3] =
    [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];
/// ROUTE messages that one node originates: a burst, then one per spacing.
pub const ROUTE_BURST: u32 = 10;
pub const ROUTE_SPACING: Duration = Duration::from_millis(100);
/// A node that anyone has asked for loses its route if it stays silent this long.
pub const DOUBT_PATIENCE: Duration = Duration::from_secs(3);

pub const MAX_DISCOVERIES: usize = 1024;
pub const MAX_TRAILS: usize = 1 << 14;
/// In the duplicate set.
pub const MAX_DUPLICATES_EACH: usize = 4096;
pub const MAX_LINKS: usize = 1024;
/// In each information base.
pub const MAX_TUPLES: usize = 1 << 17;
pub const MAX_NODE_INFOS: usize = 1 << 14;
pub const MAX_ARCHIVE_BYTES: usize = 32 << 20;
pub const MAX_BULLETIN_PARTS: u16 = 1024;
/// A fuller outbox is sent without waiting for its jitter.
pub const MAX_QUEUED_MESSAGES: usize = 256;
