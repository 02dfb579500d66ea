//! What the agent puts on the host, and what it watches there.
//!
//! The agent puts the TUN's configuration (`tun`) and routes (`installed_routes`) on the host, and gives up
//! the privileges for that (`confinement`) except in the `privileged_helper`. It watches the host's
//! `network`, a gateway's `uplink` and the `signals`, and reports to the `service_manager`.

mod confinement;
mod installed_routes;
mod network;
pub mod privileged_helper;
mod service_manager;
mod signals;
mod tun;
mod uplink;

use std::io;

use anyhow::{Context, Result};
use ipnetwork::IpNetwork;

pub use self::confinement::{confine, needs_raw_sockets_for_ping};
pub use self::installed_routes::{InstalledRoutes, RuleSet};
use self::network::NetworkWatcher;
pub use self::network::underlay_addresses;
pub use self::privileged_helper::{Duties, PrivilegedHelper};
use self::service_manager::ServiceManager;
pub use self::signals::{Signal, Signals};
pub use self::tun::{Ipv6Need, configure_or_check_tun, configure_tun};
pub use self::uplink::Uplink;

/// The host as a running agent sees it. Every change to the host after start-up goes through here.
pub struct Host {
    pub network: NetworkWatcher,
    pub uplink: Uplink,
    pub service_manager: ServiceManager,
    routes: Option<InstalledRoutes>,
    privileged_helper: Option<PrivilegedHelper>,
}

impl Host {
    pub fn new(
        tun_index: Option<u32>,
        routes: Option<InstalledRoutes>,
        privileged_helper: Option<PrivilegedHelper>,
    ) -> io::Result<Self> {
        Ok(Self {
            network: NetworkWatcher::new()?,
            uplink: Uplink::new(tun_index),
            service_manager: ServiceManager::new(),
            routes,
            privileged_helper,
        })
    }

    /// Returns the installed routes, or `None` unless `gateways.install_routes` is set.
    pub fn installed_routes(&mut self) -> Option<&mut InstalledRoutes> {
        self.routes.as_mut()
    }

    /// Removes the installed routes and their rules for good.
    pub fn remove_routes(&mut self) {
        self.routes = None;
    }

    /// Has the privileged helper, if there is one, give the TUN `new` addresses in place of the `old`.
    pub fn replace_tun_addresses(&mut self, old: &[IpNetwork], new: &[IpNetwork]) -> Result<()> {
        let Some(helper) = &mut self.privileged_helper else { return Ok(()) };
        helper
            .replace_addresses(old, new)
            .context("cannot change the TUN's addresses; start tunhop again, which will use the new ones")
    }
}
