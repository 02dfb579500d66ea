//! One way to a peer, from one address of ours to one of its, with all that has been measured of it.

use std::net::SocketAddr;

use super::liveness::Liveness;
use super::path_mtu::{FULL_MTU, PathMtuDiscovery};
use super::quality::{Cost, Quality};
use crate::overlay::Endpoint;
use crate::time::Time;

pub struct Path {
    pub endpoint: Endpoint,
    pub liveness: Liveness,
    pub quality: Quality,
    /// Only the path in use tries sizes.
    pub path_mtu: PathMtuDiscovery,
    /// Our own endpoint, as the peer sees it on this path.
    pub observed: Option<SocketAddr>,
    /// When a probe or a reply last came by it.
    pub last_heard: Time,
    /// Until this time it is probed even as the standby of an idle link.
    pub on_trial_until: Time,
    /// Its cost when traffic left it, and until when that is remembered.
    pub cost_in_use: Option<(Cost, Time)>,
}

impl Path {
    /// `series` sets the numbers of its probes apart from those of the link's other paths.
    pub fn new(now: Time, endpoint: Endpoint, series: u8) -> Self {
        Self {
            endpoint,
            liveness: Liveness::new(now, series),
            quality: Quality::default(),
            path_mtu: PathMtuDiscovery::new(now),
            observed: None,
            last_heard: now,
            on_trial_until: now,
            cost_in_use: None,
        }
    }

    /// Returns whether the path is up, and no reply is overdue.
    pub fn is_healthy(&self) -> bool {
        self.liveness.is_up() && !self.liveness.is_in_doubt()
    }

    /// Returns the length of the longest datagram that is known to get through.
    pub fn mtu(&self) -> usize {
        if self.endpoint.is_tcp { FULL_MTU } else { self.path_mtu.current() }
    }
}
