//! The settings with which a node starts.

use super::gateways::GatewayPolicy;
use crate::{olsr, overlay};

/// The settings of a node's parts. Only `gateways` can be changed while it runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub routing: olsr::Settings,
    pub overlay: overlay::Settings,
    pub gateways: GatewayPolicy,
}
