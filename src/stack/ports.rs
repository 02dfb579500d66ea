//! The ports that the stack uses at the node's addresses, which it shares with the host.

use std::ops::RangeInclusive;

/// Flows that start in the stack take their ports from here, above the range that Linux gives the host's
/// sockets.
pub const EPHEMERAL_PORTS: RangeInclusive<u16> = 61_000..=65_535;
/// Without a TUN the host has no socket at these addresses, so connections may start from many more ports.
pub const TCP_PORTS_WITHOUT_TUN: RangeInclusive<u16> = 32_768..=65_535;
/// An exit answers other members' DNS queries at this UDP port.
/// It is not 53, because the exit's host may use that.
pub const EXIT_DNS_PORT: u16 = 65_053;
/// The port of ordinary DNS servers.
pub const DNS_PORT: u16 = 53;
