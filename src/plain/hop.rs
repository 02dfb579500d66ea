//! The TTL, IPv4 fragmentation and echo replies, which a bridge handles as any IP router does (RFC 1812
//! section 5, RFC 8200).

use etherparse::IpNumber;

use crate::packet::{IpHeader, checksum, field, fragment, icmp, ipv4, ipv6};

/// The hop limit that our own replies start with.
const REPLY_HOP_LIMIT: u8 = 64;

fn hop_limit_at(header: &IpHeader) -> usize {
    if header.source.is_ipv4() { ipv4::TTL_AT } else { ipv6::HOP_LIMIT_AT }
}

fn set_hop_limit(header: &IpHeader, packet: &mut [u8], limit: u8) {
    packet[hop_limit_at(header)] = limit;
    if header.source.is_ipv4() {
        ipv4::refresh_checksum(&mut packet[..header.size]);
    }
}

/// Whether the packet's TTL or hop limit allows no further hop.
pub fn is_expired(header: &IpHeader, packet: &[u8]) -> bool {
    packet[hop_limit_at(header)] <= 1
}

/// Takes one hop off the packet's TTL or hop limit.
pub fn decrement_hop_limit(header: &IpHeader, packet: &mut [u8]) {
    set_hop_limit(header, packet, packet[hop_limit_at(header)].saturating_sub(1));
}

/// Cuts an IPv4 packet, which may be a fragment itself, to fit `mtu`. Every fragment repeats any options.
pub fn fragments(header: &IpHeader, packet: &[u8], mtu: usize) -> impl Iterator<Item = Vec<u8>> {
    let (header_bytes, payload) = packet.split_at(header.size);
    let original_flags_and_offset = field::read_u16(packet, ipv4::FRAGMENTATION_AT);
    let units_each = (mtu.saturating_sub(header.size) / fragment::UNIT).max(1);
    let piece_size = units_each * fragment::UNIT;
    payload.chunks(piece_size).enumerate().map(move |(index, piece)| {
        let mut flags_and_offset = original_flags_and_offset.wrapping_add((index * units_each) as u16);
        if (index + 1) * piece_size < payload.len() {
            flags_and_offset |= ipv4::MORE_FRAGMENTS;
        }
        let mut fragment = [header_bytes, piece].concat();
        field::write_u16(&mut fragment, ipv4::FRAGMENTATION_AT, flags_and_offset);
        header.set_length(&mut fragment);
        fragment
    })
}

/// Returns the reply to `packet`, if that is a whole ICMP echo request.
pub fn echo_reply(header: &IpHeader, packet: &[u8]) -> Option<Vec<u8>> {
    let icmp_at = header.size;
    let icmp_type = packet.get(icmp_at..icmp_at + icmp::HEADER_SIZE)?[0];
    let is_ipv4 = header.source.is_ipv4();
    let (reply_type, addresses) = match (header.protocol, icmp_type) {
        (IpNumber::ICMP, icmp::v4::ECHO_REQUEST) if is_ipv4 && !header.is_fragment => {
            (icmp::v4::ECHO_REPLY, ipv4::ADDRESSES)
        }
        (IpNumber::IPV6_ICMP, icmp::v6::ECHO_REQUEST) if !is_ipv4 => (icmp::v6::ECHO_REPLY, ipv6::ADDRESSES),
        _ => return None,
    };
    let mut reply = packet.to_vec();
    let address_size = addresses.len() / 2;
    let (source, destination) = reply[addresses].split_at_mut(address_size);
    source.swap_with_slice(destination);
    reply[icmp_at] = reply_type;

    // Swapping the addresses changes no sum, so only the word that holds the type needs accounting for (RFC
    // 1624).
    let old_word = field::read_u16(packet, icmp_at);
    let new_word = field::read_u16(&reply, icmp_at);
    let old_sum = !field::read_u16(packet, icmp_at + icmp::CHECKSUM_AT);
    let new_sum = checksum::replace_word(old_sum, old_word, new_word);
    field::write_u16(&mut reply, icmp_at + icmp::CHECKSUM_AT, !new_sum);
    set_hop_limit(header, &mut reply, REPLY_HOP_LIMIT);
    Some(reply)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, udp_packet};

    const HEADER_SIZE: usize = 20;

    fn cut(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
        fragments(&IpHeader::parse(packet).unwrap(), packet, mtu).collect()
    }

    #[test]
    fn fragments_of_fragments_fit_and_cover_the_payload() {
        let packet = udp_packet(host(1), host(2), &Vec::from_iter((0..3000).map(|index| index as u8)));
        let pieces: Vec<_> = cut(&packet, 1500).iter().flat_map(|piece| cut(piece, 576)).collect();
        let mut payload = Vec::new();
        for (index, piece) in pieces.iter().enumerate() {
            let word = field::read_u16(piece, ipv4::FRAGMENTATION_AT);
            assert!(piece.len() <= 576);
            assert!(checksum::verifies(0, &piece[..HEADER_SIZE]));
            assert_eq!(usize::from(word & ipv4::FRAGMENT_OFFSET_MASK) * fragment::UNIT, payload.len());
            assert_eq!(word & ipv4::MORE_FRAGMENTS != 0, index + 1 < pieces.len());
            payload.extend_from_slice(&piece[HEADER_SIZE..]);
        }
        assert_eq!(payload, packet[HEADER_SIZE..]);
    }

    #[test]
    fn an_echo_reply_swaps_the_addresses_and_has_right_checksums() {
        let echo =
            |source, destination| etherparse::PacketBuilder::ipv4(source, destination, REPLY_HOP_LIMIT);
        let mut request = Vec::new();
        echo([10, 0, 0, 1], [10, 0, 0, 2]).icmpv4_echo_request(7, 9).write(&mut request, b"ping").unwrap();
        let mut reply = Vec::new();
        echo([10, 0, 0, 2], [10, 0, 0, 1]).icmpv4_echo_reply(7, 9).write(&mut reply, b"ping").unwrap();
        assert_eq!(echo_reply(&IpHeader::parse(&request).unwrap(), &request).as_ref(), Some(&reply));
        assert_eq!(echo_reply(&IpHeader::parse(&reply).unwrap(), &reply), None);
    }
}
