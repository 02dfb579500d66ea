//! Segmenting and coalescing, held to a model that builds each packet from scratch.

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, TcpHeader};
use proptest::prelude::*;

use super::coalesce::Coalescer;
use super::ip::{IpHeader, Transport};
use super::segment::Segments;
use super::*;
use crate::forward::{Report, Run, Sink};

#[derive(Clone, Debug)]
struct Flow {
    is_v6: bool,
    transport: Transport,
    port: u16,
    id: u16,
    sequence: u32,
    option_words: usize,
    /// FIN, PSH, ECE and CWR.
    flags: [bool; 4],
    segment_size: usize,
    payload: Vec<u8>,
}

fn flows() -> impl Strategy<Value = Flow> {
    let numbers = (
        0..2u16,
        prop_oneof![Just(65530), any::<u16>()],
        prop_oneof![Just(u32::MAX - 999), any::<u32>()],
        0..=10usize,
    );
    let flags = [0.2, 0.5, 0.2, 0.2].map(proptest::bool::weighted);
    let sizes = (prop_oneof![1..8usize, 1..1300usize], 0..48usize, any::<usize>());
    (any::<[bool; 2]>(), numbers, flags, sizes).prop_map(
        |([is_v6, is_tcp], (port, id, sequence, option_words), flags, (size, whole, odd))| Flow {
            is_v6,
            transport: if is_tcp { Transport::Tcp } else { Transport::Udp },
            port,
            id,
            sequence,
            option_words,
            flags,
            segment_size: size,
            payload: (0..size * whole + 1 + odd % size).map(|index| (index * 31 + odd % 251) as u8).collect(),
        },
    )
}

impl Flow {
    /// Segment `index` of `count`, with every checksum calculated by etherparse.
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
        let ([fin, psh, ece, cwr], is_last) = (self.flags, index + 1 == count);
        (tcp.ack, tcp.fin, tcp.psh, tcp.ece, tcp.cwr) =
            (true, fin && is_last, psh && is_last, ece, cwr && index == 0);
        tcp.set_options_raw(&vec![1; self.option_words * 4]).unwrap();
        PacketBuilder::ip(ip).tcp_header(tcp).write(&mut packet, payload).unwrap();
        packet
    }

    fn model(&self) -> Vec<Vec<u8>> {
        let chunks = self.payload.chunks(self.segment_size);
        let count = chunks.len();
        chunks.enumerate().map(|(index, payload)| self.build(index, count, payload)).collect()
    }

    /// As the kernel hands it over: one packet, with only the pseudo-header summed.
    fn offloaded(&self) -> (Offload, Vec<u8>) {
        let mut packet = self.build(0, 1, &self.payload);
        let (start, addresses) = if self.is_v6 { (40, 8..40) } else { (20, 12..20) };
        let protocol = if self.transport == Transport::Tcp { 6 } else { 17 };
        let words = addresses.step_by(2).map(|at| usize::from(checksum::read(&packet, at)));
        let sum = (words.sum::<usize>() + protocol + packet.len() - start) % 0xffff;
        checksum::write(&mut packet, start + self.transport.checksum_offset(), sum as u16);
        (Offload::Segments { transport: self.transport, start, size: self.segment_size }, packet)
    }

    /// The segments as they cross the mesh.
    fn unsummed(&self) -> Vec<Vec<u8>> {
        let (offload, packet) = self.offloaded();
        let segments = Segments::new(offload, &packet).unwrap();
        assert!(segments.can_stay_unsummed());
        let write = |index| {
            let mut segment = vec![0; segments.size(index)];
            segments.write(index, &mut segment, false);
            segment
        };
        (0..segments.count()).map(write).collect()
    }
}

/// A host that finishes what it is given.
#[derive(Default)]
struct Host {
    writes: usize,
    packets: Vec<Vec<u8>>,
}

impl Sink for Host {
    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        self.writes += 1;
        assert_eq!(Offload::parse(&offload.emit(packet)), Ok(offload));
        for_each_wire_packet(offload, packet, &mut Vec::new(), |plain| self.packets.push(plain.to_vec()))
            .unwrap();
    }

    fn transmit(&mut self, _: &[u8], _: &[Run]) {
        unreachable!()
    }

    fn report(&mut self, _: Report) {
        unreachable!()
    }
}

fn coalesce<'a>(packets: impl IntoIterator<Item = &'a Vec<u8>>) -> Host {
    let (mut coalescer, mut host) = (Coalescer::new(true), Host::default());
    for packet in packets {
        coalescer.push(IpHeader::parse(packet).unwrap(), packet, true, &mut host).unwrap();
    }
    coalescer.flush(&mut host);
    host
}

/// TCP may write a checksum of zero either way.
fn normalised(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    for packet in &mut packets {
        let header = IpHeader::parse(packet).unwrap();
        if header.transport() == Some(Transport::Tcp) && checksum::read(packet, header.size + 16) == 0 {
            checksum::write(packet, header.size + 16, 0xffff);
        }
    }
    packets
}

proptest! {
    #![proptest_config(crate::testing::seeded(1000))]

    #[test]
    fn segments_are_those_of_the_model(flow in flows()) {
        let ((offload, packet), mut host) = (flow.offloaded(), Host::default());
        host.deliver(offload, &packet);
        prop_assert_eq!(host.packets, normalised(flow.model()));
    }

    #[test]
    fn an_unbroken_flow_becomes_one_write(mut flow in flows()) {
        (flow.flags[0], flow.flags[3]) = (false, false);
        let host = coalesce(&flow.unsummed());
        prop_assert_eq!((host.writes, host.packets), (1, normalised(flow.model())));
    }

    #[test]
    fn coalescing_changes_nothing_under_loss_reordering_and_interleaving(flows in proptest::collection::vec(flows(), 1..4), seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut arrivals: Vec<_> = flows.iter().flat_map(|flow| flow.unsummed().into_iter().zip(flow.model())).collect();
        arrivals.retain(|_| rng.u8(..10) != 0);
        for _ in 0..arrivals.len() / 8 {
            let (a, b) = (rng.usize(..arrivals.len()), rng.usize(..arrivals.len()));
            if rng.bool() { arrivals.swap(a, b) } else { arrivals.insert(a, arrivals[b].clone()) }
        }
        let (unsummed, expected): (Vec<_>, Vec<_>) = arrivals.into_iter().unzip();
        prop_assert_eq!(coalesce(&unsummed).packets, normalised(expected));
    }

    #[test]
    fn a_packet_that_differs_in_any_header_byte_is_not_swallowed(mut flow in flows(), at in 0..100usize) {
        flow.payload.resize(flow.segment_size * 3, 0);
        let mut packets = flow.unsummed();
        let header = IpHeader::parse(&packets[1]).unwrap();
        let (start, at) = (header.size, at % (packets[1].len() - flow.segment_size));
        packets[1][at] ^= 0x02;
        // Checksums and UDP's length follow from the rest.
        let is_derived = (!flow.is_v6 && (10..12).contains(&at)) || (at >= start && (at - start) / 2 == flow.transport.checksum_offset() / 2)
            || (flow.transport == Transport::Udp && at >= start + 4);
        if !is_derived && IpHeader::parse(&packets[1]).is_ok_and(|header| header.size == start && header.transport().is_some()) {
            prop_assert_eq!(coalesce(&packets).packets[1][at], packets[1][at]);
        }
    }

    #[test]
    fn a_nonsensical_offload_header_is_refused_or_obeyed(flow in flows(), kind in 0..6u8, fields in [0..200u16, 0..200, 0..70, 0..30]) {
        let header: Vec<u8> = [1, kind].into_iter().chain(fields.iter().flat_map(|field| field.to_ne_bytes())).collect();
        let (packet, mut bytes) = (flow.offloaded().1, 0);
        if let Ok(offload) = Offload::parse(&header.try_into().unwrap()) {
            let outcome = for_each_wire_packet(offload, &packet, &mut Vec::new(), |plain| bytes += plain.len());
            prop_assert_eq!((bytes >= packet.len(), bytes == 0), (outcome.is_ok(), outcome.is_err()));
        }
    }
}
