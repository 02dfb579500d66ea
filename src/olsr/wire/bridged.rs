//! The Bridged message, which lists the networks that a bridge has learnt by plain OLSR. It is not in the
//! RFC.

use ipnetwork::IpNetwork;

use super::split::split;
use super::{Bytes, Family};
use crate::cursor::{Cursor, Malformed, put_address};

/// Each network's address follows its size, its prefix length and two zeros.
const ENTRY_HEADER_SIZE: usize = 4;

/// The body of a Bridged message: networks of both families.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridged(pub Vec<IpNetwork>);

impl Bridged {
    /// Reads the networks, without their host bits.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let network = |input: &mut Cursor| {
            let [width, prefix, _, _] = input.array()?;
            let as_sent = IpNetwork::new(input.address(width.into())?, prefix).map_err(|_| Malformed)?;
            IpNetwork::new(as_sent.network(), prefix).map_err(|_| Malformed)
        };
        Cursor(body).repeat(network).map(Self)
    }

    pub fn emit(&self, room: usize) -> Vec<Bytes> {
        let largest_entry = ENTRY_HEADER_SIZE + Family::V6.width();
        split(&[], &self.0, largest_entry, room, |body, network| {
            body.extend([Family::of(network.ip()).width() as u8, network.prefix(), 0, 0]);
            put_address(body, network.ip());
        })
    }
}
