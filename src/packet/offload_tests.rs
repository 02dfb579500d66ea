//! Segmenting and coalescing, held to a model that builds each packet from scratch.

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, TcpHeader};
use proptest::prelude::*;

use super::*;

/// A burst of one TCP or UDP flow, which the kernel would hand over as one offloaded packet.
#[derive(Clone, Debug)]
struct Flow {
    is_v6: bool,
    transport: Transport,
    port: u16,
    /// The IPv4 identification of the first segment.
    id: u16,
    sequence: u32,
    option_words: usize,
    flags: Flags,
    segment_size: usize,
    payload: Vec<u8>,
}

/// The TCP flags of the offloaded packet, besides ACK.
#[derive(Clone, Debug)]
struct Flags {
    fin: bool,
    psh: bool,
    ece: bool,
    cwr: bool,
}

/// Generates flows, many of whose identifications and sequence numbers wrap round.
fn flows() -> impl Strategy<Value = Flow> {
    let numbers = (
        0..2u16,
        prop_oneof![Just(65530), any::<u16>()],
        prop_oneof![Just(u32::MAX - 999), any::<u32>()],
        0..=10usize,
    );
    let flags = [0.2, 0.5, 0.2, 0.2].map(proptest::bool::weighted);
    let sizes = (prop_oneof![1..8usize, 1..1300usize], 0..48usize, any::<usize>());
    (any::<[bool; 2]>(), numbers, flags, sizes).prop_map(|([is_v6, is_tcp], numbers, flags, sizes)| {
        let (port, id, sequence, option_words) = numbers;
        let [fin, psh, ece, cwr] = flags;
        let (segment_size, full_segments, noise) = sizes;
        let payload_size = segment_size * full_segments + 1 + noise % segment_size;
        Flow {
            is_v6,
            transport: if is_tcp { Transport::Tcp } else { Transport::Udp },
            port,
            id,
            sequence,
            option_words,
            flags: Flags { fin, psh, ece, cwr },
            segment_size,
            payload: (0..payload_size).map(|index| (index * 31 + noise % 251) as u8).collect(),
        }
    })
}

impl Flow {
    /// Builds segment `index` of `count`, with every checksum calculated by etherparse.
    fn build(&self, index: usize, count: usize, payload: &[u8]) -> Vec<u8> {
        let ip = if self.is_v6 {
            IpHeaders::Ipv6(
                Ipv6Header { source: [1; 16], destination: [2; 16], hop_limit: 9, ..Default::default() },
                Default::default(),
            )
        } else {
            let header = Ipv4Header::new(0, 9, IpNumber::TCP, [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
            let identification = self.id.wrapping_add(index as u16);
            IpHeaders::Ipv4(Ipv4Header { identification, dont_fragment: false, ..header }, Default::default())
        };
        let mut packet = Vec::new();
        if self.transport == Transport::Udp {
            PacketBuilder::ip(ip).udp(self.port, 80).write(&mut packet, payload).unwrap();
            return packet;
        }
        let mut tcp = TcpHeader::new(
            self.port,
            80,
            self.sequence.wrapping_add((index * self.segment_size) as u32),
            500,
        );
        let is_last = index + 1 == count;
        tcp.ack = true;
        tcp.fin = self.flags.fin && is_last;
        tcp.psh = self.flags.psh && is_last;
        tcp.ece = self.flags.ece;
        tcp.cwr = self.flags.cwr && index == 0;
        tcp.set_options_raw(&vec![1; self.option_words * 4]).unwrap();
        PacketBuilder::ip(ip).tcp_header(tcp).write(&mut packet, payload).unwrap();
        packet
    }

    /// The finished packets that the flow stands for.
    fn model(&self) -> Vec<Vec<u8>> {
        let chunks = self.payload.chunks(self.segment_size);
        let count = chunks.len();
        chunks.enumerate().map(|(index, payload)| self.build(index, count, payload)).collect()
    }

    /// The flow as the kernel hands it over: one packet, with only the pseudo-header summed.
    fn offloaded(&self) -> (Offload, Vec<u8>) {
        let mut packet = self.build(0, 1, &self.payload);
        let (start, addresses) = if self.is_v6 { (40, 8..40) } else { (20, 12..20) };
        let protocol = if self.transport == Transport::Tcp { IpNumber::TCP } else { IpNumber::UDP };
        let words = addresses.step_by(2).map(|at| usize::from(field::read_u16(&packet, at)));
        let sum = (words.sum::<usize>() + usize::from(protocol.0) + packet.len() - start) % 0xffff;
        field::write_u16(&mut packet, start + self.transport.checksum_offset(), sum as u16);
        (Offload::Segments { transport: self.transport, start, size: self.segment_size }, packet)
    }

    /// The segments as they cross the mesh.
    fn unsummed(&self) -> Vec<Vec<u8>> {
        let (offload, mut packet) = self.offloaded();
        let segments = Segments::parse(offload, &packet).unwrap();
        assert!(segments.can_stay_unsummed);
        let mut cut = Vec::new();
        let keep = |segment: &mut [u8]| {
            cut.push(segment.to_vec());
            Ok::<_, ()>(())
        };
        segments.cut_in_place(&mut packet, &mut Vec::new(), keep).unwrap();
        cut
    }
}

/// A host that finishes what it is given.
#[derive(Default)]
struct Host {
    writes: usize,
    packets: Vec<Vec<u8>>,
}

impl Host {
    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        self.writes += 1;
        assert_eq!(Offload::from_header(&offload.emit(packet)), Ok(offload));
        let keep = |finished: &[u8]| self.packets.push(finished.to_vec());
        for_each_finished_packet(offload, packet, &mut Vec::new(), keep).unwrap();
    }
}

/// Passes unsummed packets through a coalescer to a new host.
fn coalesce(packets: &[Vec<u8>]) -> Host {
    let mut host = Host::default();
    let mut deliver = |offload, packet: &[u8]| host.deliver(offload, packet);
    let mut coalescer = Coalescer::new(Mergeable::TcpAndUdp);
    for packet in packets {
        // The packets are decoded by flipping their bits, so that one that is left encoded would show.
        let mut encoded = Vec::from_iter(packet.iter().map(|byte| !byte));
        let decode = |from: &[u8], to: &mut [u8]| {
            to.iter_mut().zip(from).for_each(|(to, from)| *to = !from);
            Ok::<_, ()>(())
        };
        if !coalescer.may_append(packet.len()) {
            coalescer.push_unsummed(IpHeader::parse(packet).unwrap(), packet, &mut deliver).unwrap();
            continue;
        }
        let forge = |_: &[u8], to: &mut [u8]| {
            to.fill(0);
            Err(())
        };
        assert_eq!(coalescer.append_decoded(&mut encoded, forge, &mut deliver), Err(()));
        if !coalescer.append_decoded(&mut encoded, decode, &mut deliver).unwrap() {
            coalescer.push_unsummed(IpHeader::parse(&encoded).unwrap(), &encoded, &mut deliver).unwrap();
        }
    }
    coalescer.flush(&mut deliver);
    host
}

/// Writes each TCP checksum of zero as all ones, since TCP may write it either way.
fn normalised(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    for packet in &mut packets {
        let header = IpHeader::parse(packet).unwrap();
        let checksum_at = header.size + tcp::CHECKSUM_AT;
        if header.transport() == Some(Transport::Tcp) && field::read_u16(packet, checksum_at) == 0 {
            field::write_u16(packet, checksum_at, 0xffff);
        }
    }
    packets
}

/// Whether the byte at `at` is part of a checksum or of UDP's length, which follow from the rest of the
/// packet.
fn is_derived(header: &IpHeader, transport: Transport, at: usize) -> bool {
    let is_in_word = |word_at: usize| (word_at..word_at + 2).contains(&at);
    (header.is_ipv4() && is_in_word(ipv4::CHECKSUM_AT))
        || is_in_word(header.size + transport.checksum_offset())
        || (transport == Transport::Udp && at >= header.size + udp::LENGTH_AT)
}

proptest! {
    #![proptest_config(crate::testing::seeded(1000))]

    #[test]
    fn segments_are_those_of_the_model(flow in flows()) {
        let (offload, packet) = flow.offloaded();
        let mut host = Host::default();
        host.deliver(offload, &packet);
        prop_assert_eq!(host.packets, normalised(flow.model()));
    }

    #[test]
    fn an_unbroken_flow_becomes_one_write(mut flow in flows()) {
        flow.flags.fin = false;
        flow.flags.cwr = false;
        let host = coalesce(&flow.unsummed());
        prop_assert_eq!(host.writes, 1);
        prop_assert_eq!(host.packets, normalised(flow.model()));
    }

    #[test]
    fn coalescing_changes_nothing_under_loss_reordering_and_interleaving(
        flows in proptest::collection::vec(flows(), 1..4),
        seed: u64,
    ) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut arrivals: Vec<_> =
            flows.iter().flat_map(|flow| flow.unsummed().into_iter().zip(flow.model())).collect();
        arrivals.retain(|_| rng.u8(..10) != 0);
        for _ in 0..arrivals.len() / 8 {
            let to = rng.usize(..arrivals.len());
            let from = rng.usize(..arrivals.len());
            if rng.bool() {
                arrivals.swap(to, from);
            } else {
                arrivals.insert(to, arrivals[from].clone());
            }
        }
        let (unsummed, expected): (Vec<_>, Vec<_>) = arrivals.into_iter().unzip();
        prop_assert_eq!(coalesce(&unsummed).packets, normalised(expected));
    }

    #[test]
    fn a_packet_that_differs_in_any_header_byte_is_not_swallowed(mut flow in flows(), at in 0..100usize) {
        flow.payload.resize(flow.segment_size * 3, 0);
        let mut packets = flow.unsummed();
        let header = IpHeader::parse(&packets[1]).unwrap();
        let headers_size = packets[1].len() - flow.segment_size;
        let at = at % headers_size;
        packets[1][at] ^= 0x02;
        let is_still_valid = IpHeader::parse(&packets[1])
            .is_ok_and(|changed| changed.size == header.size && changed.transport().is_some());
        if is_still_valid && !is_derived(&header, flow.transport, at) {
            prop_assert_eq!(coalesce(&packets).packets[1][at], packets[1][at]);
        }
    }

    #[test]
    fn a_nonsensical_offload_header_is_refused_or_obeyed(
        flow in flows(),
        gso_type in 0..6u8,
        fields in [0..200u16, 0..200, 0..70, 0..30],
    ) {
        let needs_checksum = 1;
        let mut header = vec![needs_checksum, gso_type];
        header.extend(fields.iter().flat_map(|field| field.to_ne_bytes()));
        let (_, packet) = flow.offloaded();
        if let Ok(offload) = Offload::from_header(&header.try_into().unwrap()) {
            let mut bytes = 0;
            let count = |finished: &[u8]| bytes += finished.len();
            match for_each_finished_packet(offload, &packet, &mut Vec::new(), count) {
                Ok(()) => prop_assert!(bytes >= packet.len()),
                Err(_) => prop_assert_eq!(bytes, 0),
            }
        }
    }
}
