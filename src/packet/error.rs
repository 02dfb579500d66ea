//! The reasons for which this folder refuses a packet.

/// Why a packet cannot be handled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketError {
    /// The packet is cut short, or its headers contradict each other or its offload header.
    Malformed,
    /// The packet met congestion, and its sender does not understand ECN marks (RFC 6040 section 4.2).
    Congested,
}
