//! IP fragments: put together on the way in, and cut on the way out.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};

use crate::forward::MTU;
use crate::packet::{IpHeader, checksum};
use crate::time::Time;

const PATIENCE: Duration = Duration::from_secs(10);
/// A new packet pushes the oldest out.
const MAX_PACKETS: usize = 64;
const IPV6_FRAGMENT_HEADER_SIZE: usize = 8;
const IPV6_NEXT_HEADER: usize = 6;

pub struct Fragment<'a> {
    pub id: u32,
    /// In bytes.
    pub offset: usize,
    pub more: bool,
    pub protocol: IpNumber,
    pub payload: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// `None` for a whole packet. Of IPv6, only a fragment header that comes first is found.
    pub fn parse(header: &IpHeader, bytes: &'a [u8]) -> Option<Self> {
        let payload = &bytes[header.size..];
        if header.is_fragment {
            let (id, field) = (checksum::read(bytes, 4).into(), checksum::read(bytes, 6));
            return Some(Self {
                id,
                offset: usize::from(field & 0x1fff) * 8,
                more: field & 0x2000 != 0,
                protocol: header.protocol,
                payload,
            });
        }
        let is_fragment = header.source.is_ipv6() && header.protocol == IpNumber::IPV6_FRAGMENTATION_HEADER;
        let (&[next, _, high, low, id @ ..], payload) =
            payload.split_first_chunk::<IPV6_FRAGMENT_HEADER_SIZE>().filter(|_| is_fragment)?;
        let offset = u16::from_be_bytes([high, low & 0xf8]).into();
        Some(Self {
            id: u32::from_be_bytes(id),
            offset,
            more: low & 1 != 0,
            protocol: IpNumber(next),
            payload,
        })
    }
}

struct Partial {
    key: (IpAddr, IpAddr, u32),
    pieces: IpDefragBuf,
    expires: Time,
}

#[derive(Default)]
pub struct Reassembler(VecDeque<Partial>);

impl Reassembler {
    /// The whole packet, once `fragment` of `bytes` completes it.
    pub fn add(
        &mut self,
        now: Time,
        header: &IpHeader,
        bytes: &[u8],
        fragment: &Fragment,
    ) -> Option<Vec<u8>> {
        self.0.retain(|partial| partial.expires > now);
        let key = (header.source, header.destination, fragment.id);
        let known =
            self.0.iter().position(|partial| partial.key == key).and_then(|index| self.0.remove(index));
        let pieces = || IpDefragBuf::new(fragment.protocol, Vec::new(), Vec::new());
        let mut partial = known.unwrap_or_else(|| Partial { key, pieces: pieces(), expires: now + PATIENCE });
        partial
            .pieces
            .add(IpFragOffset::try_new((fragment.offset / 8) as u16).ok()?, fragment.more, fragment.payload)
            .ok()?;
        if !partial.pieces.is_complete() {
            self.0.truncate(MAX_PACKETS - 1);
            self.0.push_front(partial);
            return None;
        }
        let mut whole = [&bytes[..header.size], partial.pieces.data()].concat();
        if header.source.is_ipv4() {
            checksum::write(&mut whole, 6, 0);
        } else {
            whole[IPV6_NEXT_HEADER] = fragment.protocol.0;
        }
        header.set_length(&mut whole);
        Some(whole)
    }
}

/// The fragments of a packet that the stack built, each within the MTU.
pub fn split(header: &IpHeader, packet: &[u8], id: u32) -> impl Iterator<Item = Vec<u8>> {
    let (start, payload) = packet.split_at(header.size);
    let size = (MTU - header.size - IPV6_FRAGMENT_HEADER_SIZE) / 8 * 8;
    payload.chunks(size).enumerate().map(move |(index, piece)| {
        let (offset, more) = ((index * size) as u16, u16::from((index + 1) * size < payload.len()));
        let mut fragment = start.to_vec();
        if header.source.is_ipv4() {
            checksum::write(&mut fragment, 4, id as u16);
            checksum::write(&mut fragment, 6, more << 13 | offset >> 3);
        } else {
            fragment[IPV6_NEXT_HEADER] = IpNumber::IPV6_FRAGMENTATION_HEADER.0;
            fragment.extend(
                [&[header.protocol.0, 0][..], &(offset | more).to_be_bytes(), &id.to_be_bytes()].concat(),
            );
        }
        fragment.extend_from_slice(piece);
        header.set_length(&mut fragment);
        fragment
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::udp_packet;

    #[test]
    fn fragments_in_any_order_give_the_payload_back() {
        for (seed, address) in (0..20).zip(["10.44.0.1", "fd44::1"].into_iter().cycle()) {
            let (mut rng, address) = (fastrand::Rng::with_seed(seed), address.parse().unwrap());
            let payload: Vec<u8> = (0..rng.usize(1400..65_000)).map(|_| rng.u8(..)).collect();
            let packet = udp_packet(address, address, &payload);
            let header = IpHeader::parse(&packet).unwrap();
            let mut fragments: Vec<_> = split(&header, &packet, 7).collect();
            rng.shuffle(&mut fragments);
            let mut reassembler = Reassembler::default();
            let wholes = fragments.iter().filter_map(|bytes| {
                let header = IpHeader::parse(bytes).ok().filter(|_| bytes.len() <= MTU).unwrap();
                reassembler.add(Time::ZERO, &header, bytes, &Fragment::parse(&header, bytes).unwrap())
            });
            let [whole] = &wholes.collect::<Vec<_>>()[..] else { panic!("not exactly one packet") };
            assert_eq!(
                (IpHeader::parse(whole).unwrap().protocol, &whole[header.size..]),
                (IpNumber::UDP, &packet[header.size..])
            );
        }
    }
}
