//! Our own timings and limits. The RFC's constants are in `settings`, and each mode keeps its own.

use std::time::Duration;

use super::schedule::Pace;

/// The pace at which changes are sent, unless a mode says otherwise.
pub const AT_ONCE: Pace = Pace {
    delay: Duration::from_millis(5),
    gap_min: Duration::from_millis(10),
    gap_max: Duration::from_millis(640),
};
/// The pace at which changes are sent among other routers, whose floods are slow and unreliable.
pub const PLAIN_PACE: Pace = Pace {
    delay: Duration::from_millis(200),
    gap_min: Duration::from_secs(1),
    gap_max: Duration::from_secs(4),
};

/// On a shared medium, this many HELLOs may be sent early in a row. That is enough to elect clusterheads.
pub const HELLO_BURST: u32 = 16;
/// On a shared medium, this many changes of one message type may be flooded in a row.
pub const CHANGE_BURST: u32 = 4;

/// MAXJITTER for relaying news. Mere refreshes wait the RFC's MAXJITTER, and so share packets.
pub const NEWS_JITTER: Duration = Duration::from_millis(4);
/// Under strain that jitter is this part of the gap between a node's changes, as MAXJITTER is of TC_INTERVAL.
pub const STRAIN_PER_JITTER: u32 = 10;
/// How many packets go out before news has to share them too, as when a whole mesh starts.
pub const NEWS_BURST: u32 = 32;
/// The time between packets of news, once the burst is spent.
pub const NEWS_SPACING: Duration = Duration::from_millis(100);
/// MAXJITTER for messages that data packets are waiting for.
pub const AWAITED_JITTER: Duration = Duration::from_millis(10);

/// Above a link layer, the interval of an unchanged HELLO doubles up to this many times its setting.
pub const HELLO_STRETCH_MAX: u32 = 16;
/// Above a link layer, a HELLO is valid for this many times as long, so that a run of lost ones does not
/// end a live link.
pub const HELLO_HOLD_FACTOR: u32 = 4;
/// The cost of a link that nobody has given a cost.
pub const DEFAULT_COST: u32 = 50_000;

/// An unchanged bulletin is repeated within this long, as with OSPF's LSRefreshTime. Vtime covers at most 66
/// minutes, which leaves time for a second refresh.
pub const REFRESH_INTERVAL: Duration = Duration::from_mins(30);
/// A bulletin this close to expiry is asked for again, so that lost refreshes cause no outage.
pub const RENEWAL_MARGIN: Duration = Duration::from_secs(10);

/// TC_Cluster is sent once in this many TC intervals. Its paper asks only that it be slower than the TC.
pub const TC_CLUSTER_SLOWDOWN: u32 = 2;

/// Up to this many members, no storm of changes is worth delaying a route for.
pub const SMALL_MESH: u32 = 40;

/// The most links in the Link Set, and so the most that are believed of any other node.
pub const MAX_LINKS: usize = 1024;
/// The most tuples in each information base.
pub const MAX_TUPLES: usize = 1 << 17;
/// A node may announce this many prefixes, and bridge as many again.
pub const MAX_PREFIXES: usize = 1 << 14;
/// A node may listen to this many multicast groups, and send to as many.
pub const MAX_GROUPS: usize = 256;
/// The most messages in one bulletin.
pub const MAX_BULLETIN_PARTS: u16 = 1024;

/// Each step of willingness below the default adds this to the costs that a node advertises. It is ten
/// seconds of round trip, which is more than any path that works.
pub const RELUCTANCE_COST: u32 = 10_000_000;
