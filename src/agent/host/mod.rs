//! What the agent puts on the host, and what it watches there.
//!
//! All that it puts there is the `wanted` state. It sets the `tun` up itself, and then gives up its
//! privileges (`confinement`). From then on the `reconciler` keeps the host in that state, in the
//! `privileged_helper`. The `installation` is the agent's side of this, and the `marker` tells the next run
//! what may be left.
//!
//! The agent watches the host's `network` with its `default_routes`, its `overlaps` with the mesh, a
//! gateway's `uplink`, its multicast `groups` and the `signals`, and reports to the `service_manager`.

mod confinement;
mod default_routes;
mod groups;
mod installation;
mod marker;
mod network;
mod overlaps;
mod paced_job;
pub mod privileged_helper;
mod reconciler;
mod service_manager;
mod signals;
mod tun;
mod uplink;
mod wanted;

use anyhow::Result;
use ipnetwork::IpNetwork;

pub use self::confinement::{confine, needs_raw_sockets_for_ping};
use self::groups::GroupWatcher;
pub use self::installation::{Installation, clean_up_after};
pub use self::marker::{kill_switch_remains, leftovers};
pub use self::network::Attachment;
use self::network::{NetworkWatcher, Notice};
use self::overlaps::Overlaps;
use self::service_manager::ServiceManager;
pub use self::service_manager::notify_failure;
pub use self::signals::{Signal, Signals};
pub use self::tun::{Ipv6Need, configure_or_check_tun, configure_tun};
pub use self::uplink::Uplink;
pub use self::wanted::{
    DnsPorts, Duties, Fault, HostTraffic, Internet, NamedMember, Resolution, RoutingDuty, TunDuty, Wanted,
};

/// The host as a running agent sees it.
pub struct Host {
    pub installation: Installation,
    pub network: NetworkWatcher,
    pub overlaps: Overlaps,
    pub uplink: Uplink,
    pub groups: GroupWatcher,
    pub service_manager: ServiceManager,
}

/// A change on the host that the node must hear of.
pub enum HostEvent {
    NetworkChanged,
    /// The prefixes that the host can serve have changed.
    UplinkChanged,
    /// The host has joined or left a multicast group.
    NewGroups,
}

impl Host {
    /// `addresses` are the node's own in the mesh, and `tun` is the name of its device.
    pub fn new(installation: Installation, addresses: &[IpNetwork], tun: Option<&str>) -> Result<Self> {
        Ok(Self {
            installation,
            network: NetworkWatcher::new()?,
            overlaps: Overlaps::new(addresses, tun.map(str::to_owned)),
            uplink: Uplink::new(tun.map(str::to_owned)),
            groups: GroupWatcher::new(),
            service_manager: ServiceManager::new(),
        })
    }

    /// Keeps watch until there is an event. It fails if the node must stop, and is cancel safe.
    pub async fn next_event(&mut self) -> Result<HostEvent> {
        loop {
            tokio::select! {
                notice = self.network.next() => match notice {
                    Notice::Change(change) => self.overlaps.handle_change(&change),
                    Notice::Settled => return Ok(HostEvent::NetworkChanged),
                },
                () = self.uplink.changed() => return Ok(HostEvent::UplinkChanged),
                () = self.groups.changed() => return Ok(HostEvent::NewGroups),
                () = self.overlaps.watch() => {}
                outcome = self.installation.watch() => outcome?,
            }
        }
    }
}
