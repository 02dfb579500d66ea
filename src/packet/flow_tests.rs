//! The flow parser, held to literal bytes.

use data_encoding::HEXLOWER;
use etherparse::IpNumber;
use proptest::prelude::*;

use super::IpHeader;
use super::flow::{self, FlowPacket, Kind, Parsed};
use super::fragment::Fragment;
use super::icmp::{ErrorKind, Message};

/// A UDP header from port 4000 to port 53.
const UDP: &str = "0fa0 0035 0008 0000";
/// A SYN from port 4000 to port 80.
const TCP: &str = "0fa0 0050 00000001 00000000 5002 ffff 0000 0000";
/// The IPv4 header of a UDP packet of 1500 bytes from 10.0.0.2 to 10.0.0.9, as an error quotes it.
const QUOTED_IPV4: &str = "4500 05dc 0000 0000 4011 0000 0a000002 0a000009";

fn hex(text: &str) -> Vec<u8> {
    HEXLOWER.decode(text.replace(' ', "").as_bytes()).unwrap()
}

/// A packet from 10.0.0.1 to 10.0.0.2 with identification 7. The parser does not read its length.
fn ipv4(fragmentation: &str, protocol: &str, payload: &str) -> Vec<u8> {
    hex(&format!("4500 0014 0007 {fragmentation} 40{protocol} 0000 0a000001 0a000002 {payload}"))
}

/// A packet from fd00::1 to fd00::2.
fn ipv6(next_header: &str, payload: &str) -> Vec<u8> {
    let prefix = "fd00 0000 0000 0000 0000 0000 0000";
    hex(&format!("6000 0000 0000 {next_header}40 {prefix} 0001 {prefix} 0002 {payload}"))
}

fn parse(packet: &[u8]) -> Option<Parsed<'_>> {
    let (header, _) = IpHeader::parse_start(packet).ok()?;
    flow::parse(&header, packet)
}

#[track_caller]
fn start(packet: &[u8]) -> FlowPacket<'_> {
    match parse(packet) {
        Some(Parsed::Start(start)) => start,
        other => panic!("not the start of a packet: {other:?}"),
    }
}

fn ends(packet: &FlowPacket) -> String {
    let flow = packet.flow;
    format!(
        "{} {} > {} {}",
        flow.source.address, flow.source.port, flow.destination.address, flow.destination.port
    )
}

#[test]
fn tcp_and_udp_have_ports() {
    let packet = ipv4("0000", "06", TCP);
    assert_eq!(start(&packet).kind, Kind::Tcp);
    assert_eq!(ends(&start(&packet)), "10.0.0.1 4000 > 10.0.0.2 80");
    assert_eq!(start(&packet).segment, hex(TCP));

    let packet = ipv6("11", UDP);
    assert_eq!(start(&packet).kind, Kind::Udp);
    assert_eq!(ends(&start(&packet)), "fd00::1 4000 > fd00::2 53");
    assert!(!start(&packet).has_extensions);
}

#[test]
fn a_header_shorter_than_eight_bytes_has_no_flow() {
    for protocol in ["01", "06", "11"] {
        assert_eq!(parse(&ipv4("0000", protocol, "0fa0 0035 0008 00")), None);
    }
}

#[test]
fn the_identifier_of_an_echo_is_the_port_of_the_end_that_asks() {
    let request = ipv4("0000", "01", "0800 0000 002a 0001");
    assert_eq!(start(&request).kind, Kind::Icmp(Message::EchoRequest));
    assert_eq!(ends(&start(&request)), "10.0.0.1 42 > 10.0.0.2 0");

    let reply = ipv6("3a", "8100 0000 002a 0001");
    assert_eq!(start(&reply).kind, Kind::Icmp(Message::EchoReply));
    assert_eq!(ends(&start(&reply)), "fd00::1 0 > fd00::2 42");
}

#[test]
fn other_protocols_and_the_icmp_of_the_other_family_have_no_ports() {
    let gre = ipv4("0000", "2f", "");
    let icmpv6_in_ipv4 = ipv4("0000", "3a", "8000 0000 002a 0001");
    for packet in [gre, icmpv6_in_ipv4] {
        assert_eq!(start(&packet).kind, Kind::Other);
        assert_eq!(ends(&start(&packet)), "10.0.0.1 0 > 10.0.0.2 0");
    }
}

#[test]
fn only_the_first_fragment_has_a_flow() {
    assert_eq!(start(&ipv4("2000", "11", UDP)).fragment_id, Some(7));
    let first = ipv6("2c", &format!("1100 0001 00000007 {UDP}"));
    assert_eq!(start(&first).fragment_id, Some(7));
    assert!(!start(&first).has_extensions);

    let last = Fragment { id: 7, offset: 24, has_more: false, protocol: IpNumber::UDP, payload: &[0xab] };
    assert_eq!(parse(&ipv4("0003", "11", "ab")), Some(Parsed::LaterFragment(last)));
    assert_eq!(parse(&ipv6("2c", "1100 0018 00000007 ab")), Some(Parsed::LaterFragment(last)));
}

#[test]
fn extension_headers_are_skipped_by_their_own_lengths() {
    let hop_by_hop = "3301 0000 00000000 00000000 00000000";
    let authentication = "1101 0000 00000000 00000000";
    let packet = ipv6("00", &format!("{hop_by_hop} {authentication} {UDP}"));
    assert_eq!(start(&packet).segment, hex(UDP));
    assert!(start(&packet).has_extensions);
}

#[test]
fn source_routes_nested_fragments_and_truncated_extensions_have_no_flow() {
    assert_eq!(parse(&ipv6("2b", &format!("1100 0001 00000000 {UDP}"))), None);
    assert_eq!(parse(&ipv6("2c", &format!("2c00 0001 00000007 1100 0001 00000008 {UDP}"))), None);
    assert_eq!(parse(&ipv6("3c", &format!("1102 0000 00000000 {UDP}"))), None);
}

#[test]
fn icmp_errors_of_both_families_are_told_apart() {
    let kind_v4 =
        |type_and_code: &str| start(&ipv4("0000", "01", &format!("{type_and_code} 0000 00000000"))).kind;
    let kind_v6 = |type_and_code: &str| start(&ipv6("3a", &format!("{type_and_code} 0000 00000000"))).kind;
    for (v4, v6, kind) in [
        ("0303", "0104", ErrorKind::PortUnreachable),
        ("0301", "0103", ErrorKind::Unreachable),
        ("0304", "0200", ErrorKind::TooBig),
        ("0b00", "0300", ErrorKind::TimeExceeded),
        ("0c00", "0400", ErrorKind::ParameterProblem),
    ] {
        assert_eq!(kind_v4(v4), Kind::Icmp(Message::Error(kind)));
        assert_eq!(kind_v6(v6), Kind::Icmp(Message::Error(kind)));
    }
    let redirect = "0500";
    assert_eq!(kind_v4(redirect), Kind::Icmp(Message::Other));
}

#[test]
fn an_error_quotes_only_a_packet_from_its_own_destination() {
    let error =
        |quoted_header: &str| ipv4("0000", "01", &format!("0303 0000 00000000 {quoted_header} {UDP}"));
    assert_eq!(ends(&start(&error(QUOTED_IPV4)).quoted().unwrap()), "10.0.0.2 4000 > 10.0.0.9 53");

    let from_another_host = QUOTED_IPV4.replace("0a000002", "0a000003");
    assert_eq!(start(&error(&from_another_host)).quoted(), None);
}

/// Generates valid packets that between them reach every branch of the parser.
fn valid_packets() -> impl Strategy<Value = Vec<u8>> {
    proptest::sample::select(vec![
        ipv4("2000", "06", TCP),
        ipv4("0000", "01", &format!("0303 0000 00000000 {QUOTED_IPV4} {UDP}")),
        ipv6("00", &format!("2b00 0000 00000000 2c00 0000 00000000 1100 0001 00000007 {UDP}")),
        ipv6("3a", &format!("0104 0000 00000000 {}", HEXLOWER.encode(&ipv6("06", TCP)))),
    ])
}

proptest! {
    #![proptest_config(crate::testing::seeded(3000))]

    #[test]
    fn damaged_and_truncated_packets_never_panic(
        mut packet in valid_packets(),
        changes in proptest::collection::vec((any::<usize>(), prop_oneof![0..64u8, any::<u8>()]), 0..6),
    ) {
        for (at, value) in changes {
            let at = at % packet.len();
            packet[at] = value;
        }
        for length in 0..=packet.len() {
            let truncated = &packet[..length];
            if let Some(Parsed::Start(start)) = parse(truncated) {
                prop_assert!(truncated.ends_with(start.segment));
                prop_assert!(start.quoted().is_none_or(|quoted| truncated.ends_with(quoted.segment)));
            }
        }
    }
}
