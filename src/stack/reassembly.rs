//! Reassembles the IP fragments that arrive at the stack.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};

use crate::cursor::Malformed;
use crate::packet::IpHeader;
use crate::packet::fragment::{self, Fragment};
use crate::time::Time;

/// All fragments of a packet must arrive within this time of the first to arrive.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_secs(10);
/// With this many packets incomplete, a new one evicts the one that has had no fragment for longest.
const MAX_PACKETS: usize = 64;

/// What the fragments of one packet have in common.
#[derive(PartialEq)]
struct PacketId {
    source: IpAddr,
    destination: IpAddr,
    id: u32,
    /// IPv6 would let fragments differ in this (RFC 8200 section 4.5). But the firewall judges only the
    /// first, so a later one must not make the packet another protocol's.
    protocol: IpNumber,
}

/// A packet of which some fragments have arrived.
struct Partial {
    id: PacketId,
    payload: IpDefragBuf,
    expires: Time,
}

impl Partial {
    /// Yields the stretches of the payload that have arrived.
    fn sections(&self) -> impl Iterator<Item = Range<usize>> {
        self.payload.sections().iter().map(|section| section.start.into()..section.end.into())
    }
}

/// The packets that are being reassembled.
#[derive(Default)]
pub struct Reassembler {
    /// The packet that had a fragment last is first.
    partials: VecDeque<Partial>,
}

impl Reassembler {
    /// Takes the `fragment` that was parsed from `bytes`, and returns the whole packet once it is complete.
    /// A fragment of an impossible size, or one that overlaps another or disagrees on where the packet ends,
    /// discards them all (RFC 8200 section 4.5). One that brings nothing new is ignored as a duplicate.
    pub fn add(
        &mut self,
        now: Time,
        header: &IpHeader,
        bytes: &[u8],
        fragment: &Fragment,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        self.partials.retain(|partial| partial.expires > now);
        let id = PacketId {
            source: header.source,
            destination: header.destination,
            id: fragment.id,
            protocol: fragment.protocol,
        };
        let mut partial = self.take(&id).unwrap_or_else(|| Partial {
            id,
            payload: IpDefragBuf::new(fragment.protocol, Vec::new(), Vec::new()),
            expires: now + REASSEMBLY_TIMEOUT,
        });
        let offset =
            IpFragOffset::try_new((fragment.offset / fragment::UNIT) as u16).map_err(|_| Malformed)?;
        let place = fragment.offset..fragment.offset + fragment.payload.len();
        let overlapped = partial.sections().find(|held| held.start < place.end && place.start < held.end);
        match overlapped {
            None => {
                partial.payload.add(offset, fragment.has_more, fragment.payload).map_err(|_| Malformed)?
            }
            Some(held) if held.start <= place.start && place.end <= held.end => {}
            Some(_) => return Err(Malformed),
        }
        if partial.payload.is_complete() {
            return Ok(Some(fragment::join(header, bytes, fragment.protocol, partial.payload.data())));
        }
        self.partials.truncate(MAX_PACKETS - 1);
        self.partials.push_front(partial);
        Ok(None)
    }

    fn take(&mut self, id: &PacketId) -> Option<Partial> {
        let index = self.partials.iter().position(|partial| partial.id == *id)?;
        self.partials.remove(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::forward::MTU;
    use crate::testing::udp_packet;

    /// Returns each packet that `fragments` complete.
    fn reassemble(fragments: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let mut reassembler = Reassembler::default();
        let mut wholes = Vec::new();
        for bytes in fragments {
            assert!(bytes.len() <= MTU);
            let header = IpHeader::parse(bytes).unwrap();
            let fragment = Fragment::parse(&header, bytes).unwrap();
            wholes.extend(reassembler.add(Time::ZERO, &header, bytes, &fragment).unwrap_or(None));
        }
        wholes
    }

    #[test]
    fn fragments_in_any_order_give_the_payload_back() {
        for (seed, address) in (0..20).zip(["10.44.0.1", "fd44::1"].into_iter().cycle()) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let address = address.parse().unwrap();
            let payload: Vec<u8> = (0..rng.usize(1400..65_000)).map(|_| rng.u8(..)).collect();
            let packet = udp_packet(address, address, &payload);
            let header = IpHeader::parse(&packet).unwrap();
            let mut fragments: Vec<_> = fragment::split(&header, &packet, MTU, 7).collect();
            rng.shuffle(&mut fragments);

            let wholes = reassemble(&fragments);
            assert_eq!(wholes.len(), 1);
            assert_eq!(IpHeader::parse(&wholes[0]).unwrap().protocol, IpNumber::UDP);
            assert_eq!(wholes[0][header.size..], packet[header.size..]);
        }
    }

    #[test]
    fn a_later_fragment_cannot_give_the_packet_another_protocol() {
        let address = "fd44::1".parse().unwrap();
        let packet = udp_packet(address, address, &[0; 2000]);
        let header = IpHeader::parse(&packet).unwrap();
        let mut fragments: Vec<_> = fragment::split(&header, &packet, MTU, 7).collect();
        assert_eq!(reassemble(&fragments).len(), 1);
        // The fragment header starts with the number of the protocol behind it.
        fragments[1][header.size] = IpNumber::TCP.0;
        assert_eq!(reassemble(&fragments).len(), 0);
    }

    #[test]
    fn a_duplicate_changes_nothing_and_an_overlap_discards_the_packet() {
        let address = "fd44::1".parse().unwrap();
        let split = |byte, mtu| {
            let packet = udp_packet(address, address, &[byte; 2000]);
            Vec::from_iter(fragment::split(&IpHeader::parse(&packet).unwrap(), &packet, mtu, 7))
        };
        let original = split(1, MTU);
        // The second of these lies within the original's first, and the third reaches beyond that.
        let forged = split(2, 600);
        let around =
            |forged: &Vec<u8>| reassemble(&[original[0].clone(), forged.clone(), original[1].clone()]);
        assert_eq!(around(&forged[1]), reassemble(&original));
        assert_eq!(around(&forged[2]).len(), 0);
    }
}
