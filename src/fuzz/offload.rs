//! The `offload` target, which feeds the code that takes packets from a TUN device or a packet socket.

use etherparse::PacketBuilder;

use super::members::{ipv4, ipv6};
use crate::packet::{IpHeader, Offload, for_each_finished_packet};
use crate::plain::{frame, hop};

/// The two MAC addresses of every frame that is built here.
const MAC_ADDRESSES: [[u8; 6]; 2] = [[2; 6]; 2];
/// Packets are fragmented to this size, which is less than that of the samples.
const SMALL_MTU: usize = 100;
const SAMPLE_TTL: u8 = 9;
const SAMPLE_PAYLOAD: [u8; 150] = [7; 150];
const SSH_PORT: u16 = 22;
const DNS_PORT: u16 = 53;

/// Tries the input as one read of a TUN device, and as one of a packet socket.
pub fn run(input: &[u8]) {
    if let Some((header, packet)) = input.split_first_chunk()
        && let Ok(offload) = Offload::from_header(header)
    {
        segment_and_wrap(offload, packet);
    }
    if let Ok(frame) = frame::Frame::parse(input) {
        let frame::Frame { offload, ref header, packet, .. } = frame;
        segment_and_wrap(offload, packet);
        let _ = frame.datagram();
        let _ = hop::echo_reply(header, packet);
        hop::decrement_hop_limit(header, &mut packet.to_vec());
        if header.may_fragment {
            for fragment in hop::fragments(header, packet, SMALL_MTU) {
                assert!(fragment.len() <= SMALL_MTU);
            }
        }
    }
}

/// Cuts a packet into segments, and puts it in an Ethernet frame if it proves valid.
fn segment_and_wrap(offload: Offload, packet: &[u8]) {
    let check_segment = |segment: &[u8]| assert!(segment.len() <= packet.len());
    let can_be_segmented = for_each_finished_packet(offload, packet, &mut Vec::new(), check_segment).is_ok();
    if can_be_segmented && IpHeader::parse(packet).is_ok() {
        frame::wrap(&mut Vec::new(), MAC_ADDRESSES, offload, packet);
    }
}

/// Returns each sample packet as a TUN device gives it, and as a packet socket does.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for packet in sample_packets() {
        seeds.push(tun_read(&packet));
        let mut framed = Vec::new();
        frame::wrap(&mut framed, MAC_ADDRESSES, segmentation_of(&packet), &packet);
        seeds.push(framed);
    }
    seeds
}

/// Puts the offload header of a TUN device before a sample packet.
pub fn tun_read(packet: &[u8]) -> Vec<u8> {
    [&segmentation_of(packet).emit(packet)[..], packet].concat()
}

/// Returns an offload that cuts a sample packet into small segments, if it is TCP or UDP.
fn segmentation_of(packet: &[u8]) -> Offload {
    let header = IpHeader::parse(packet).expect("the sample packets are valid");
    match header.transport() {
        Some(transport) => Offload::Segments { transport, start: header.size, size: 40 },
        None => Offload::None,
    }
}

/// Returns a UDP packet, a TCP packet and an echo request from member 2 to member 1, in IPv4 and then in
/// IPv6.
pub fn sample_packets() -> Vec<Vec<u8>> {
    let over_ipv4 = || PacketBuilder::ipv4(ipv4(2).octets(), ipv4(1).octets(), SAMPLE_TTL);
    let over_ipv6 = || PacketBuilder::ipv6(ipv6(2).octets(), ipv6(1).octets(), SAMPLE_TTL);
    vec![
        build(|out| over_ipv4().udp(1, DNS_PORT).write(out, &SAMPLE_PAYLOAD)),
        build(|out| over_ipv4().tcp(1, SSH_PORT, 0, 0).ack(1).write(out, &SAMPLE_PAYLOAD)),
        build(|out| over_ipv4().icmpv4_echo_request(1, 1).write(out, &SAMPLE_PAYLOAD)),
        build(|out| over_ipv6().udp(1, DNS_PORT).write(out, &SAMPLE_PAYLOAD)),
        build(|out| over_ipv6().tcp(1, SSH_PORT, 0, 0).ack(1).write(out, &SAMPLE_PAYLOAD)),
        build(|out| over_ipv6().icmpv6_echo_request(1, 1).write(out, &SAMPLE_PAYLOAD)),
    ]
}

fn build<E: std::fmt::Debug>(write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Vec<u8> {
    let mut packet = Vec::new();
    write(&mut packet).expect("the payload fits a packet");
    packet
}
