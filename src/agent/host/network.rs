//! Notices when the host's network changes or the host has been asleep, and lists the host's addresses.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::default_routes::{self, DefaultRoute};
use crate::os::datagrams::can_send;
use crate::os::host;
use crate::os::links::LinkAddress;
use crate::os::network::{self, Change, Watcher};
use crate::overlay::HostNetwork;
use crate::time::Time;

/// A change is reported after this delay, since notifications come in groups, and the kernel marks a link's
/// routes only after it has told of the link.
const DEBOUNCE: Duration = Duration::from_millis(20);
/// On a host whose routes never rest, changes are reported no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
/// The host counts as having slept if its two clocks have drifted apart by more than this.
const SHORTEST_SLEEP: Duration = Duration::from_secs(1);

/// Watches the kernel's notifications about links, addresses and routes.
pub struct NetworkWatcher {
    notifications: Watcher,
    /// The time at which a change that has been noticed is to be reported.
    report_at: Option<Instant>,
    /// The earliest time for the next report.
    not_before: Instant,
    last_clocks: Clocks,
}

pub enum Notice {
    /// The kernel has told of one change.
    Change(Change),
    /// It is time to act on all changes so far.
    Settled,
}

/// One moment, read from two clocks.
struct Clocks {
    counting_sleep: Time,
    ignoring_sleep: Duration,
}

impl Clocks {
    fn read() -> Self {
        Self { counting_sleep: host::now(), ignoring_sleep: host::time_awake() }
    }
}

impl NetworkWatcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            notifications: Watcher::of_network()?,
            report_at: None,
            not_before: Instant::now(),
            last_clocks: Clocks::read(),
        })
    }

    /// Waits for the next notice. It is cancel safe, since `report_at` keeps what it has noticed.
    pub async fn next(&mut self) -> Notice {
        tokio::select! {
            biased;
            () = sleep_until(self.report_at.unwrap_or_else(Instant::now)), if self.report_at.is_some() => {
                self.report_at = None;
                self.not_before = Instant::now() + MIN_INTERVAL;
                Notice::Settled
            }
            change = self.notifications.next() => {
                self.report_at.get_or_insert(self.not_before.max(Instant::now() + DEBOUNCE));
                Notice::Change(change)
            }
        }
    }

    /// Whether the host has slept since the last call.
    pub fn has_slept(&mut self) -> bool {
        let clocks = Clocks::read();
        let elapsed = clocks.counting_sleep - self.last_clocks.counting_sleep;
        let awake = clocks.ignoring_sleep.saturating_sub(self.last_clocks.ignoring_sleep);
        self.last_clocks = clocks;
        elapsed > awake + SHORTEST_SLEEP
    }
}

/// The host's addresses at which the node's port can be reached, and its ways to the Internet.
pub struct Attachment {
    /// Only the first few are offered to other members, so the most useful come first.
    pub addresses: Vec<LinkAddress>,
    pub default_routes: Vec<DefaultRoute>,
    port: u16,
}

impl Attachment {
    /// Looks at the host, for a port that is bound to `listen`. The addresses of the `tun` are left out.
    pub fn observe(listen: SocketAddr, tun: Option<&str>) -> Self {
        let mut addresses = network::addresses().unwrap_or_default();
        let is_listened_on = |address| {
            if listen.ip().is_unspecified() { can_send(listen, address) } else { listen.ip() == address }
        };
        addresses
            .retain(|address| Some(address.link.as_str()) != tun && is_listened_on(address.network.ip()));
        let default_routes = default_routes::find(&addresses, listen.port());
        let mut attachment = Self { addresses: Vec::new(), default_routes, port: listen.port() };
        // Containers' bridges come after the links to the Internet, and other VPNs last.
        addresses.sort_by_key(|address| {
            (!attachment.leads_out(address), !address.is_on_lan, address.network.is_ipv6())
        });
        attachment.addresses = addresses;
        attachment
    }

    /// Returns the default routes of each IP version that has them on more than one link.
    pub fn competing_routes(&self) -> impl Iterator<Item = &DefaultRoute> {
        self.default_routes.iter().filter(|route| {
            let competes = |other: &DefaultRoute| {
                other.link != route.link && other.source.is_ipv4() == route.source.is_ipv4()
            };
            self.default_routes.iter().any(competes)
        })
    }

    pub fn for_overlay(&self) -> HostNetwork {
        let mut uplinks: Vec<_> = self.competing_routes().collect();
        // One address for each link will do.
        uplinks.dedup_by_key(|route| (route.link, route.source.is_ipv4()));
        let tunnels =
            self.addresses.iter().filter(|address| address.is_point_to_point && !self.leads_out(address));
        HostNetwork {
            listening: self
                .addresses
                .iter()
                .map(|address| SocketAddr::new(address.network.ip(), self.port))
                .collect(),
            uplinks: uplinks.into_iter().map(|route| route.source).collect(),
            tunnels: tunnels.map(|address| address.network.ip()).collect(),
        }
    }

    fn leads_out(&self, address: &LinkAddress) -> bool {
        self.default_routes.iter().any(|route| route.source == address.network.ip())
    }
}
