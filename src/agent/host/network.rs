//! Notices when the host's network changes or the host has been asleep, and lists the host's addresses.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, sleep_until};

use crate::os::host;
use crate::os::netlink::{self, LinkAddress, Watcher};
use crate::os::poller::watched;
use crate::os::udp::can_send;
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
    notifications: AsyncFd<Watcher>,
    /// The time at which a change that has been noticed is to be reported.
    report_at: Option<Instant>,
    /// The earliest time for the next report.
    not_before: Instant,
    last_clocks: Clocks,
}

/// One moment, read from two clocks.
struct Clocks {
    counting_sleep: Time,
    ignoring_sleep: Instant,
}

impl Clocks {
    fn read() -> Self {
        Self { counting_sleep: host::now(), ignoring_sleep: Instant::now() }
    }
}

impl NetworkWatcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            notifications: watched(Watcher::open()?)?,
            report_at: None,
            not_before: Instant::now(),
            last_clocks: Clocks::read(),
        })
    }

    /// Waits until the network has changed. It is cancel safe, since `report_at` keeps what it has noticed.
    pub async fn changed(&mut self) {
        loop {
            tokio::select! {
                Ok(mut ready) = self.notifications.readable() => {
                    ready.get_inner().drain();
                    ready.clear_ready();
                    self.report_at.get_or_insert(self.not_before.max(Instant::now() + DEBOUNCE));
                }
                () = sleep_until(self.report_at.unwrap_or_else(Instant::now)), if self.report_at.is_some() => {
                    self.report_at = None;
                    self.not_before = Instant::now() + MIN_INTERVAL;
                    return;
                }
            }
        }
    }

    /// Whether the host has slept since the last call.
    pub fn has_slept(&mut self) -> bool {
        let clocks = Clocks::read();
        let elapsed = clocks.counting_sleep - self.last_clocks.counting_sleep;
        let awake = clocks.ignoring_sleep - self.last_clocks.ignoring_sleep;
        self.last_clocks = clocks;
        elapsed > awake + SHORTEST_SLEEP
    }
}

/// Returns the host's addresses at which a port bound to `listen` can be reached, except those of the `tun`.
pub fn underlay_addresses(listen: SocketAddr, tun: Option<&str>) -> Vec<LinkAddress> {
    let mut addresses = netlink::addresses().unwrap_or_default();
    let is_listened_on = |address| {
        if listen.ip().is_unspecified() { can_send(listen, address) } else { listen.ip() == address }
    };
    addresses.retain(|address| Some(address.link.as_str()) != tun && is_listened_on(address.network.ip()));
    // Only the first few are offered to other members, so those of other VPNs come last.
    addresses.sort_by_key(|address| (!address.is_on_lan, address.network.is_ipv6()));
    addresses
}
