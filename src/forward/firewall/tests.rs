use std::net::IpAddr;

use etherparse::PacketBuilder;
use proptest::prelude::*;

use super::*;
use crate::config::Setting;
use crate::forward::AddressBook;
use crate::packet::icmp::{self, Problem};
use crate::testing::{self, host, identity, seconds, secret};
use crate::trust::Claims;

/// n1's firewall. n2 is in the group ops.
struct Gate {
    firewall: Firewall,
    table: Table,
    senders: [Arc<Certificate>; 2],
    now: Time,
}

impl Gate {
    fn new(rules: &str) -> Self {
        let [own, n2, n3] = [1, 2, 3].map(|number| identity(&secret(), number).certificate);
        let n2 =
            secret().certify(n2.key, Claims { groups: vec!["ops".parse().unwrap()], ..n2.claims.clone() });
        let firewall = Firewall::new(Arc::new(Conntrack::new([1; 16])));
        let mut gate = Self { firewall, table: Table::empty(own), senders: [n2, n3], now: seconds(100) };
        gate.set(rules);
        gate
    }

    fn set(&mut self, rules: &str) {
        let parsed = || rules.split_whitespace().map(|rule| Rule::parse(rule).unwrap()).collect();
        let book = AddressBook {
            rules: (rules != "off").then(parsed),
            ..AddressBook::new(self.table.book.own.clone())
        };
        (self.table.book, self.table.generation) = (book.into(), self.table.generation + 1);
    }

    fn admits(&mut self, from: usize, packet: &[u8]) -> bool {
        let header = IpHeader::parse(packet).unwrap();
        self.firewall.admit(self.now, &self.table, &self.senders[from - 2], &header, packet).is_ok()
    }

    fn sends(&mut self, packet: &[u8]) {
        self.firewall.track(self.now, &IpHeader::parse(packet).unwrap(), packet);
    }
}

/// `kind` is udp, ping, pong, or TCP's syn, ack or fin.
fn packet(kind: &str, (source, from): (IpAddr, u16), (destination, to): (IpAddr, u16)) -> Vec<u8> {
    let (mut bytes, payload) = (Vec::new(), &[7; 64]);
    let ip = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            PacketBuilder::ipv4(source.octets(), destination.octets(), 9)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            PacketBuilder::ipv6(source.octets(), destination.octets(), 9)
        }
        _ => unreachable!(),
    };
    match kind {
        "udp" => ip.udp(from, to).write(&mut bytes, payload),
        "ping" => ip.icmpv4_echo_request(from, 1).write(&mut bytes, payload),
        "pong" => ip.icmpv4_echo_reply(to, 1).write(&mut bytes, payload),
        "syn" => ip.tcp(from, to, 0, 0).syn().write(&mut bytes, payload),
        "fin" => ip.tcp(from, to, 0, 0).ack(1).fin().write(&mut bytes, payload),
        _ => ip.tcp(from, to, 0, 0).ack(1).write(&mut bytes, payload),
    }
    .unwrap();
    bytes
}

fn inbound(kind: &str, from: usize, port: u16) -> Vec<u8> {
    packet(kind, (host(from), 5000), (host(1), port))
}

fn outbound(kind: &str, to: usize, port: u16) -> Vec<u8> {
    packet(kind, (host(1), port), (host(to), 5000))
}

#[test]
fn rules_go_by_member_group_protocol_port_and_destination() {
    let mut gate = Gate::new("N3=22/tcp@self group:ops=50-60/udp any=icmp n3=any@192.0.2.0/24");
    let cases = [
        (3, "syn", 22),
        (2, "syn", 22),
        (3, "udp", 22),
        (3, "syn", 23),
        (2, "udp", 60),
        (2, "udp", 61),
        (3, "udp", 60),
        (2, "ping", 0),
    ];
    let verdicts = cases.map(|(from, kind, port)| gate.admits(from, &inbound(kind, from, port)));
    assert_eq!(verdicts, [true, false, false, false, true, false, false, true]);
    let beyond = |from, last: u8| packet("syn", (host(from), 1), ([192, 0, last, 1].into(), 22));
    assert_eq!(
        [(3, 2), (3, 3), (2, 2)].map(|(from, last)| gate.admits(from, &beyond(from, last))),
        [true, false, false]
    );
    // The address is n3's, and the certificate n2's.
    assert!(gate.admits(3, &inbound("ack", 3, 22)) && !gate.admits(2, &inbound("ack", 3, 22)));
}

#[test]
fn only_answers_to_our_own_flows_pass_and_not_for_ever() {
    let mut gate = Gate::new("");
    for (sent, answer) in [("udp", "udp"), ("syn", "ack"), ("ping", "pong")] {
        assert!(!gate.admits(2, &inbound(answer, 2, 7)));
        gate.sends(&outbound(sent, 2, 7));
        assert!(gate.admits(2, &inbound(answer, 2, 7)) && !gate.admits(2, &inbound(answer, 2, 8)));
        assert!(!gate.admits(3, &inbound(answer, 3, 7)));
    }
    assert!(!gate.admits(2, &inbound("syn", 2, 7)) && !gate.admits(2, &inbound("ping", 2, 7)));
    gate.now = seconds(4000);
    assert!(!gate.admits(2, &inbound("udp", 2, 7)) && gate.admits(2, &inbound("fin", 2, 7)));
    gate.now = seconds(4300);
    assert!(!gate.admits(2, &inbound("ack", 2, 7)));
}

#[test]
fn new_rules_end_exactly_the_connections_that_they_do_not_allow() {
    let mut gate = Gate::new("off");
    for (opening, data) in [("syn", "ack"), ("udp", "udp")] {
        gate.set("off");
        gate.sends(&outbound(opening, 2, 7));
        assert!([22, 80].iter().all(|&port| gate.admits(2, &inbound(opening, 2, port))));
        gate.set("n2=22/tcp n2=22/udp");
        let verdicts = [80, 22, 7].map(|port| {
            gate.sends(&outbound(data, 2, port));
            gate.admits(2, &inbound(data, 2, port))
        });
        assert_eq!(verdicts, [false, true, true]);
    }
}

#[test]
fn a_flood_of_allowed_flows_pushes_out_none_of_ours() {
    let mut gate = Gate::new("n3=any");
    (0..1000).for_each(|port| gate.sends(&outbound("udp", 2, port)));
    for flow in 0..300_000u32 {
        assert!(gate.admits(3, &packet("syn", (host(3), flow as u16), (host(1), (flow >> 16) as u16))));
    }
    assert!((0..1000).all(|port| gate.admits(2, &inbound("udp", 2, port))));
}

#[test]
fn an_icmp_error_passes_only_about_a_flow_that_exists() {
    let mut gate = Gate::new("");
    let sent = outbound("udp", 2, 7);
    let error = icmp::error(Problem::Refused, &IpHeader::parse(&sent).unwrap(), &sent).unwrap();
    assert!(!gate.admits(2, &error));
    gate.sends(&sent);
    assert!(gate.admits(2, &error));
}

/// The part of an IPv4 packet's payload at `range`.
fn fragment(packet: &[u8], id: u8, range: std::ops::Range<usize>) -> Vec<u8> {
    let mut fragment = [&packet[..20], &packet[20..][range.clone()]].concat();
    fragment[4..8].copy_from_slice(&[0, id, 0x20, (range.start / 8) as u8]);
    IpHeader::parse(packet).unwrap().set_length(&mut fragment);
    fragment
}

#[test]
fn later_fragments_share_the_fate_of_a_first_that_shows_its_ports_and_flags() {
    let mut gate = Gate::new("n2=22/tcp");
    let (allowed, denied) = (inbound("syn", 2, 22), inbound("syn", 2, 23));
    assert!(!gate.admits(2, &fragment(&denied, 1, 0..24)) && !gate.admits(2, &fragment(&denied, 1, 24..48)));
    assert!(!gate.admits(2, &fragment(&allowed, 2, 0..8)));
    assert!(gate.admits(2, &fragment(&allowed, 3, 0..24)) && gate.admits(2, &fragment(&allowed, 3, 24..48)));
    assert!(!gate.admits(2, &fragment(&allowed, 3, 8..48)));
}

/// A UDP packet behind extension headers, each given by its type and its last seven bytes.
fn extended(port: u16, extensions: &[(u8, [u8; 7])]) -> Vec<u8> {
    let plain = packet("udp", ("fd44::2".parse().unwrap(), 1), ("fd44::1".parse().unwrap(), port));
    let (mut bytes, mut next_at) = (plain[..40].to_vec(), 6);
    for (kind, rest) in extensions {
        (bytes[next_at], next_at) = (*kind, bytes.len());
        bytes.extend([17].iter().chain(rest));
    }
    bytes.extend(&plain[40..]);
    IpHeader::parse(&plain).unwrap().set_length(&mut bytes);
    bytes
}

#[test]
fn ports_are_found_behind_extension_headers() {
    let mut gate = Gate::new("n2=53/udp");
    let (hop_by_hop, options) = ((0, [0; 7]), (60, [0; 7]));
    let (first, later) = ((44, [0, 0, 1, 0, 0, 0, 9]), (44, [0, 0, 72, 0, 0, 0, 9]));
    assert!(
        !gate.admits(2, &extended(54, &[hop_by_hop, options, first]))
            && !gate.admits(2, &extended(53, &[later]))
    );
    assert!(
        gate.admits(2, &extended(53, &[hop_by_hop, options, first]))
            && gate.admits(2, &extended(0, &[later]))
    );
    assert!(gate.admits(2, &extended(53, &[options; 8])));
    let source_routed = (43, [0, 0, 1, 0, 0, 0, 0]);
    assert!(
        !gate.admits(2, &extended(53, &[source_routed])) && !gate.admits(2, &extended(53, &[options; 9]))
    );
}

proptest! {
    #![proptest_config(testing::seeded(300))]

    #[test]
    fn with_no_rule_and_no_flow_nothing_passes(changes in proptest::collection::vec((0..100usize, prop_oneof![0..64u8, any::<u8>()]), 0..6)) {
        let (mut gate, sent) = (Gate::new(""), outbound("syn", 2, 7));
        let error = icmp::error(Problem::Refused, &IpHeader::parse(&sent).unwrap(), &sent).unwrap();
        for mut bytes in [error, inbound("ack", 2, 7), extended(53, &[(0, [0; 7]), (44, [0; 7])])] {
            changes.iter().for_each(|&(at, value)| bytes[at] = value);
            prop_assert!(IpHeader::parse(&bytes).is_err() || !gate.admits(2, &bytes));
        }
    }
}

#[test]
fn a_flow_that_new_rules_ended_stays_ended_while_we_keep_answering() {
    let mut gate = Gate::new("n2=53/udp");
    assert!(gate.admits(2, &inbound("udp", 2, 53)));
    gate.set("");
    for second in 101..1000 {
        gate.now = seconds(second);
        gate.sends(&outbound("udp", 2, 53));
        assert!(!gate.admits(2, &inbound("udp", 2, 53)));
    }
}
