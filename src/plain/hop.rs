//! What a router owes a packet that it passes on (RFC 1812 section 5, RFC 8200).

use etherparse::IpNumber;

use crate::packet::{IpHeader, checksum};

const MORE_FRAGMENTS: u16 = 0x2000;
const HOP_LIMIT: u8 = 64;

fn hop_limit_at(header: &IpHeader) -> usize {
    if header.source.is_ipv4() { 8 } else { 7 }
}

fn set_hop_limit(header: &IpHeader, packet: &mut [u8], limit: u8) {
    packet[hop_limit_at(header)] = limit;
    if header.source.is_ipv4() {
        checksum::refresh_ipv4(&mut packet[..header.size]);
    }
}

pub fn is_expired(header: &IpHeader, packet: &[u8]) -> bool {
    packet[hop_limit_at(header)] <= 1
}

pub fn take(header: &IpHeader, packet: &mut [u8]) {
    set_hop_limit(header, packet, packet[hop_limit_at(header)].saturating_sub(1));
}

/// Cuts an IPv4 packet, which may be a fragment itself, to fit `mtu`. Every piece repeats any options.
pub fn fragments(header: &IpHeader, packet: &[u8], mtu: usize) -> impl Iterator<Item = Vec<u8>> {
    let ((start, payload), field) = (packet.split_at(header.size), checksum::read(packet, 6));
    let size = (mtu.saturating_sub(header.size) / 8).max(1) * 8;
    payload.chunks(size).enumerate().map(move |(index, piece)| {
        let more = if (index + 1) * size < payload.len() { MORE_FRAGMENTS } else { 0 };
        let mut fragment = [start, piece].concat();
        checksum::write(&mut fragment, 6, field.wrapping_add((index * size / 8) as u16) | more);
        header.set_length(&mut fragment);
        fragment
    })
}

/// The answer, if this is a whole echo request.
pub fn echo_reply(header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    let (reply_type, addresses) =
        match (header.protocol, header.source.is_ipv4(), packet.get(header.size..header.size + 8)?[0]) {
            (IpNumber::ICMP, true, 8) if !header.is_fragment => (0, 12..20),
            (IpNumber::IPV6_ICMP, false, 128) => (129, 8..40),
            _ => return None,
        };
    let mut reply = packet.to_vec();
    reply[addresses.clone()].rotate_left(addresses.len() / 2);
    reply[header.size] = reply_type;
    let [old, new] = [packet, &reply].map(|bytes| checksum::read(bytes, header.size));
    checksum::write(
        &mut reply,
        header.size + 2,
        !checksum::replace_word(!checksum::read(packet, header.size + 2), old, new),
    );
    set_hop_limit(header, &mut reply, HOP_LIMIT);
    Some(reply)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, udp_packet};

    #[test]
    fn fragments_of_fragments_fit_and_cover_the_payload() {
        let packet = udp_packet(host(1), host(2), &Vec::from_iter((0..3000).map(|index| index as u8)));
        let cut = |packet: &[u8], mtu| {
            fragments(&IpHeader::parse(packet).unwrap(), packet, mtu).collect::<Vec<_>>()
        };
        let (pieces, mut payload) =
            (cut(&packet, 1500).iter().flat_map(|piece| cut(piece, 576)).collect::<Vec<_>>(), Vec::new());
        for (index, piece) in pieces.iter().enumerate() {
            let field = checksum::read(piece, 6);
            assert!(piece.len() <= 576 && checksum::verifies(0, &piece[..20]));
            assert_eq!(
                (usize::from(field & 0x1fff) * 8, field & MORE_FRAGMENTS != 0),
                (payload.len(), index + 1 < pieces.len())
            );
            payload.extend_from_slice(&piece[20..]);
        }
        assert_eq!(payload, packet[20..]);
    }
}
