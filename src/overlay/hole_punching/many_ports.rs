//! Finds a way through one symmetric NAT, whose outside ports cannot be foreseen.
//!
//! The node behind it sends to the other from 256 spare ports, which opens as many outside ports. The other
//! probes 2,048 of the 64,512 that those can be, and so misses them all once in about 3,500 attempts.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use crate::overlay::control::PortRole;
use crate::overlay::{Endpoint, Purpose};

pub const SPARE_PORTS: u16 = 256;
/// Spare ports are a block within these, which is below the range that Linux gives to other programs.
pub const SPARE_RANGE: Range<u16> = 16_384..32_768;

pub const ROUNDS: usize = 32;
pub const ROUND_WAIT: Duration = Duration::from_millis(100);
const PROBES_PER_ROUND: usize = 64;
pub const SCANNED_PORTS: usize = ROUNDS * PROBES_PER_ROUND;
const LOWEST_OUTSIDE_PORT: u32 = 1024;
const OUTSIDE_PORTS: u32 = (1 << u16::BITS) - LOWEST_OUTSIDE_PORT;
/// The scan takes steps of this prime. It so meets every port in time, and cannot step over a block of spare
/// ports that a NAT has numbered in order.
const SCAN_STEP: u32 = 251;

/// The opener repeats itself in this round, since the host may have had no route for its new ports at first.
const SECOND_OPENING: usize = 3;
/// From this round it sends with the full TTL, which also opens a second NAT beyond the first.
const FAR_OPENING: usize = 12;

/// One node's part in one search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Search {
    pub role: PortRole,
    /// The other node's outside endpoint.
    pub target: SocketAddr,
    /// This picks the spare ports, or where the scan starts.
    pub seed: u32,
}

impl Search {
    /// Returns the spare ports that the search needs, which for a scanner are none.
    pub fn spare_ports(self) -> Range<u16> {
        let blocks = SPARE_RANGE.len() as u32 / u32::from(SPARE_PORTS);
        let first = SPARE_RANGE.start + (self.seed % blocks) as u16 * SPARE_PORTS;
        first..first + if self.role == PortRole::Opener { SPARE_PORTS } else { 0 }
    }

    /// Returns the probes of one round.
    pub fn probes(self, round: usize) -> Vec<(Purpose, Endpoint)> {
        let from_spare_ports = |purpose| {
            self.spare_ports()
                .map(|port| (purpose, Endpoint { spare_port: Some(port), ..self.target.into() }))
                .collect()
        };
        match (self.role, round) {
            (PortRole::Opener, 0 | SECOND_OPENING) => from_spare_ports(Purpose::NatOpener),
            (PortRole::Opener, FAR_OPENING) => from_spare_ports(Purpose::Ordinary),
            (PortRole::Opener, _) => Vec::new(),
            (PortRole::Scanner, _) => {
                let steps = round * PROBES_PER_ROUND..(round + 1) * PROBES_PER_ROUND;
                steps.map(|step| (Purpose::Ordinary, self.scanned(step as u32).into())).collect()
            }
        }
    }

    fn scanned(self, step: u32) -> SocketAddr {
        let port = LOWEST_OUTSIDE_PORT + (self.seed % OUTSIDE_PORTS + step * SCAN_STEP) % OUTSIDE_PORTS;
        SocketAddr::new(self.target.ip(), port as u16)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_scan_tries_no_port_twice_and_misses_no_block_of_spare_ports() {
        let search =
            Search { role: PortRole::Scanner, target: "192.0.2.1:4000".parse().unwrap(), seed: u32::MAX };
        let probes = (0..ROUNDS).flat_map(|round| search.probes(round));
        let ports: BTreeSet<u16> = probes.map(|(_, endpoint)| endpoint.remote.port()).collect();
        assert_eq!(ports.len(), SCANNED_PORTS);
        assert!(ports.iter().zip(ports.iter().skip(1)).all(|(port, next)| next - port < SPARE_PORTS));
    }
}
