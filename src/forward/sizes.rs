//! The sizes of packets and sends that follow from the frame format.

use crate::overlay::frame;

const ETHERNET_MTU: usize = 1500;
const IPV6_AND_UDP_HEADERS_SIZE: usize = 48;
const AES_BLOCK_SIZE: usize = 16;

/// The bytes that sealing and relaying add to a packet.
pub const MAX_OVERHEAD: usize = frame::OVERHEAD + frame::RELAY_OVERHEAD;
/// The most that one UDP send can carry, offloaded or not.
pub const MAX_RUN_BYTES: usize = 65507;
/// The longest packet that, relayed, fits an Ethernet link over IPv6. It is a whole number of AES blocks.
pub const MTU: usize =
    (ETHERNET_MTU - IPV6_AND_UDP_HEADERS_SIZE - MAX_OVERHEAD) / AES_BLOCK_SIZE * AES_BLOCK_SIZE;
/// The most segments in an offloaded packet whose frames still fit one UDP send.
pub const MAX_SEGMENTS: usize = MAX_RUN_BYTES / (MTU + MAX_OVERHEAD);
