//! Notices when the host's network changes, or the host has been asleep.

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

/// One event comes with others, and a link's routes are marked just after its own.
const SETTLING: Duration = Duration::from_millis(20);
/// On a host whose routes never rest, changes are acted on no more often than this.
const GAP: Duration = Duration::from_millis(250);
const SHORTEST_SLEEP: Duration = Duration::from_secs(1);

pub struct Network {
    watcher: AsyncFd<Watcher>,
    due: Option<Instant>,
    not_before: Instant,
    /// One moment on the clock that counts sleep, and on the one that does not.
    clocks: (Time, Instant),
}

impl Network {
    pub fn new() -> io::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            watcher: watched(Watcher::open()?)?,
            due: None,
            not_before: now,
            clocks: (host::now(), now),
        })
    }

    pub async fn changed(&mut self) {
        loop {
            tokio::select! {
                Ok(mut ready) = self.watcher.readable() => {
                    ready.get_inner().drain();
                    ready.clear_ready();
                    self.due.get_or_insert(self.not_before.max(Instant::now() + SETTLING));
                }
                () = sleep_until(self.due.unwrap_or_else(Instant::now)), if self.due.is_some() => {
                    (self.due, self.not_before) = (None, Instant::now() + GAP);
                    return;
                }
            }
        }
    }

    /// Whether the host has slept since the last call.
    pub fn has_slept(&mut self) -> bool {
        let (with_sleep, without) = std::mem::replace(&mut self.clocks, (host::now(), Instant::now()));
        self.clocks.0 - with_sleep > (self.clocks.1 - without) + SHORTEST_SLEEP
    }
}

/// The host's addresses at which a port bound to `listen` can be reached, but for those of `tun`.
pub fn own_addresses(listen: SocketAddr, tun: Option<&str>) -> Vec<LinkAddress> {
    let mut addresses = netlink::addresses().unwrap_or_default();
    let is_listened_on = |address| {
        if listen.ip().is_unspecified() { can_send(listen, address) } else { listen.ip() == address }
    };
    addresses.retain(|address| Some(address.link.as_str()) != tun && is_listened_on(address.network.ip()));
    // Only the first few are offered, so those of other VPNs come last.
    addresses.sort_by_key(|address| (!address.is_on_lan, address.network.is_ipv6()));
    addresses
}
