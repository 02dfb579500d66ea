//! What the agent puts on the host, and what it watches there.
//!
//! All that it puts there is the `wanted` state. It sets the `tun` up itself, and then gives up its
//! privileges (`confinement`). From then on the `reconciler` keeps the host in that state, in the
//! `privileged_helper`. The `installation` is the agent's side of this, and the `marker` tells the next run
//! what may be left.
//!
//! The agent watches the host's `network` with its `default_routes`, its `overlaps` with the mesh, a
//! gateway's `uplink`, and its multicast `groups`, and reports to the `service_manager`.
//!
//! With the portable back end a node installs no routes and keeps its privileges. The files in portable/ then
//! take the place of those that need Linux, and keep only the TUN and the `hosts_file`.

#[cfg_attr(portable, path = "portable/confinement.rs")]
mod confinement;
mod default_routes;
mod groups;
mod hosts_file;
mod installation;
#[cfg_attr(portable, path = "portable/marker.rs")]
mod marker;
mod network;
mod overlaps;
mod paced_job;
mod pings;
#[cfg_attr(portable, path = "portable/helper.rs")]
pub mod privileged_helper;
#[cfg(not(portable))]
mod reconciler;
#[cfg_attr(not(target_os = "linux"), path = "portable/service_manager.rs")]
mod service_manager;
#[cfg_attr(portable, path = "portable/tun.rs")]
pub mod tun;
mod uplink;
mod wanted;

use anyhow::Result;
use ipnetwork::IpNetwork;

pub use self::confinement::confine;
use self::groups::GroupWatcher;
pub use self::installation::{Installation, clean_up_after};
pub use self::marker::{kill_switch_remains, leftovers};
pub use self::network::Attachment;
use self::network::{NetworkWatcher, Notice};
use self::overlaps::Overlaps;
pub use self::pings::needs_raw_sockets_for_ping;
use self::service_manager::ServiceManager;
pub use self::service_manager::notify_failure;
pub use self::tun::configure_or_check_tun;
pub use self::uplink::Uplink;
pub use self::wanted::{
    DnsPorts, Duties, Fault, HostTraffic, Internet, Ipv6Need, NamedMember, Resolution, RoutingDuty, TunDuty,
    Wanted,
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
