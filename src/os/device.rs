//! An open TUN device, as both back ends give it.

pub struct Device<Queue> {
    /// macOS picks the name itself, unless it is given one of the form `utunN`.
    pub name: String,
    /// The queues over which the system spreads outgoing flows.
    pub readers: Vec<Queue>,
    /// The queue that takes all writes.
    pub writer: Queue,
    /// Whether packets start with an offload header, and may lack a checksum or hold many TCP segments.
    pub has_offload: bool,
    /// Whether a packet may also hold many UDP datagrams.
    pub has_udp_offload: bool,
}
