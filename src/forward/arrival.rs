//! The circumstances in which datagrams arrived.

use crate::overlay::Endpoint;
use crate::packet::Ecn;
use crate::time::Time;

/// What the datagrams of one received batch have in common.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub now: Time,
    pub from: Endpoint,
    /// The ECN field of the datagrams' own IP header.
    pub ecn: Ecn,
}
