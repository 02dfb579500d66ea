//! The ports that the stack uses at the node's addresses, which it shares with the host.

use std::ops::RangeInclusive;

use crate::os::host;

/// Flows that start in the stack take their ports from here, so that they meet none of the host's sockets.
pub const EPHEMERAL_PORTS: RangeInclusive<u16> = host::UNPICKED_PORTS;

/// Without a TUN the host has no socket at these addresses, so connections may start from many more ports.
pub const TCP_PORTS_WITHOUT_TUN: RangeInclusive<u16> = 32_768..=65_535;
/// An exit answers other members' DNS queries at this UDP port.
/// It is not 53, because the exit's host may use that.
pub const EXIT_DNS_PORT: u16 = 65_053;
/// The port of ordinary DNS servers.
pub const DNS_PORT: u16 = 53;
