//! Keeps track of the multicast groups that the host has joined on the TUN.

use std::io;
use std::net::IpAddr;

use super::paced_job::PacedJob;
use crate::os::multicast::joined_groups;

pub struct GroupWatcher {
    /// The TUN's name, while the node takes part in multicast.
    tun: Option<String>,
    groups: Vec<IpAddr>,
    /// The kernel lists the groups of all links together, which is slow on a host that has thousands.
    reading: PacedJob<io::Result<Vec<IpAddr>>>,
}

impl GroupWatcher {
    pub fn new() -> Self {
        Self { tun: None, groups: Vec::new(), reading: PacedJob::new() }
    }

    /// Starts to watch the link called `tun`, or with `None` stops.
    pub fn configure(&mut self, tun: Option<&str>) {
        self.tun = tun.map(str::to_owned);
        self.refresh();
    }

    /// Has the groups read again.
    pub fn refresh(&mut self) {
        if let Some(tun) = self.tun.clone() {
            self.reading.request(move || joined_groups(&tun));
        }
    }

    /// Returns the groups as they were last read, or `None` if nothing is watched.
    pub fn joined(&self) -> Option<&[IpAddr]> {
        self.tun.as_ref().map(|_| &self.groups[..])
    }

    /// Waits until the groups differ. It is cancel safe.
    ///
    /// A reading that fails changes nothing, and `doctor` reports it.
    pub async fn changed(&mut self) {
        loop {
            if let Ok(groups) = self.reading.next().await
                && groups != self.groups
            {
                self.groups = groups;
                return;
            }
        }
    }
}
