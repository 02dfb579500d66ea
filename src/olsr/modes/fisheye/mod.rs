//! The `fisheye` mode: the further a TC goes, the less often it is sent, and the longer it is believed.

mod rings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::hooks::{ModeSettings, Properties, RoutingMode};
use crate::olsr::advertiser::{Policy, Spread};
use crate::olsr::flooding::Urgency;
use crate::olsr::parameters::Timers;
use crate::olsr::tuning::AT_ONCE;
use crate::olsr::wire::Kind;

pub const PROPERTIES: Properties = Properties::RFC;

pub(super) fn build(settings: ModeSettings, _rng: &mut Rng) -> Box<dyn RoutingMode> {
    Box::new(Fisheye { timers: settings.timers, tc_interval: settings.tc.interval })
}

/// The mode that changes only when TCs are sent, and how far.
struct Fisheye {
    timers: Timers,
    tc_interval: Duration,
}

impl RoutingMode for Fisheye {
    /// With the RFC's timers, TCs go to the rings in turn. With adaptive timers, a change goes to each inner
    /// ring first, and to the whole mesh as a bulletin after a delay that gathers further changes.
    fn policies(&self) -> BTreeMap<Kind, Policy> {
        let policy = match self.timers {
            Timers::Rfc => Policy::new(Spread::Cyclic(rings::scope_after), AT_ONCE),
            Timers::Adaptive => Policy {
                spread: Spread::Bulletin,
                pace: rings::OUTERMOST.pace(self.tc_interval),
                previews: rings::INNER.iter().map(|ring| ring.preview(self.tc_interval)).collect(),
            },
        };
        Kind::LINK_LISTS.into_iter().map(|kind| (kind, policy.clone())).collect()
    }

    /// With adaptive timers, an unstamped TC is the preview of a change.
    fn link_list_urgency(&self) -> Urgency {
        Urgency::News
    }
}
