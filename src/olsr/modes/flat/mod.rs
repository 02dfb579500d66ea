//! The `olsr` mode: RFC 3626 as it stands, in which every TC reaches every node.

use fastrand::Rng;

use super::hooks::{ModeSettings, Properties, RoutingMode};

pub const PROPERTIES: Properties = Properties::RFC;

pub(super) fn build(_settings: ModeSettings, _rng: &mut Rng) -> Box<dyn RoutingMode> {
    Box::new(Flat)
}

/// The mode that keeps every hook's default. The router's own tests cover it.
struct Flat;

impl RoutingMode for Flat {}
