//! The settings of plain OLSR, and the router settings that follow from them.

use crate::olsr::{self, Dialect, Flooding, Metric, Mode, Period, TcRedundancy, Timers};

/// The dialects that other routers may speak, each with its name in the configuration.
pub const DIALECTS: [(&str, Dialect); 2] = [("lq", Dialect::Lq), ("rfc", Dialect::Rfc)];
/// TCs and MIDs are valid for this many times as long as on the overlay, because olsrd holds a message for up
/// to 2 s at each hop, and no flood is repaired. HNAs are not, because nothing but expiry withdraws one.
const FLOOD_HOLD_FACTOR: u32 = 8;
/// LQ_HELLOs are valid for this many times as long, because a link that ETX still uses may lose many in a
/// row.
const LQ_HELLO_HOLD_FACTOR: u32 = 3;

/// The `plain_olsr` section of the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The names of the interfaces that are shared with other routers.
    pub interfaces: Vec<String>,
    pub dialect: Dialect,
}

/// Returns the settings of a router on the plain network: the overlay's intervals and willingness, with what
/// olsrd needs.
pub fn routing(overlay: &olsr::Settings, dialect: Dialect) -> olsr::Settings {
    let held_longer = |period: Period, factor: u32| Period { hold: period.hold * factor, ..period };
    let is_lq = dialect == Dialect::Lq;
    olsr::Settings {
        dialect,
        mode: Mode::Olsr,
        timers: Timers::Rfc,
        metric: if is_lq { Metric::Quality } else { Metric::Hops },
        flooding: Flooding::FirstCopy,
        tc_redundancy: TcRedundancy::AllNeighbors,
        hello: if is_lq { held_longer(overlay.hello, LQ_HELLO_HOLD_FACTOR) } else { overlay.hello },
        tc: held_longer(overlay.tc, FLOOD_HOLD_FACTOR),
        mid: held_longer(overlay.mid, FLOOD_HOLD_FACTOR),
        ..overlay.clone()
    }
}
