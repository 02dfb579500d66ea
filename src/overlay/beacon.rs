//! What a node multicasts on its LANs. To a stranger it is random bytes.

use std::net::IpAddr;

use super::shared_cipher::{SharedCipher, SharedNonce};
use crate::cursor::{Cursor, put_address};
use crate::trust::{Mesh, NodeId};

const VERSION: u8 = 1;

/// Says that the member `id` listens on `port` at the address that the beacon comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    pub id: NodeId,
    pub port: u16,
}

/// The key that all members share for beacons.
pub struct BeaconKey(SharedCipher);

/// The sender's address is authenticated, so that a replay from elsewhere draws no knock.
fn associated_data(source: IpAddr) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_address(&mut bytes, source);
    bytes
}

impl BeaconKey {
    pub fn new(mesh: &Mesh) -> Self {
        Self(SharedCipher::new(mesh, "beacon"))
    }

    /// Returns a datagram that is to be sent from `source`. `random` is its nonce, and must be new each time.
    pub fn seal(&self, beacon: Beacon, source: IpAddr, random: SharedNonce) -> Vec<u8> {
        let fields = [&[VERSION][..], &beacon.id.0.octets(), &beacon.port.to_be_bytes()].concat();
        self.0.seal(random, &associated_data(source), fields)
    }

    /// Returns the beacon in a datagram from `source`, if a member sealed it for that address.
    pub fn open(&self, datagram: &mut [u8], source: IpAddr) -> Option<Beacon> {
        let mut input = Cursor(self.0.open(&associated_data(source), datagram)?);
        if input.u8().ok()? != VERSION {
            return None;
        }
        Some(Beacon { id: NodeId(input.array::<4>().ok()?.into()), port: input.u16().ok()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, secret};
    use crate::trust::Secret;

    #[test]
    fn only_a_member_opens_a_beacon_and_only_from_its_senders_address() {
        let key = BeaconKey::new(&secret().mesh());
        let beacon = Beacon { id: NodeId([10, 44, 0, 1].into()), port: 6980 };
        let sealed = key.seal(beacon, host(1), [7; 12]);
        assert_eq!(key.open(&mut sealed.clone(), host(1)), Some(beacon));
        assert_eq!(key.open(&mut sealed.clone(), host(2)), None);
        assert_eq!(
            BeaconKey::new(&Secret::from_random([2; 32]).mesh()).open(&mut sealed.clone(), host(1)),
            None
        );
        assert!((0..sealed.len()).all(|length| key.open(&mut sealed[..length].to_vec(), host(1)).is_none()));
    }
}
