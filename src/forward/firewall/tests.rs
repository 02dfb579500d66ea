//! The firewall of member n1, with packets to and from n2 and n3.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use etherparse::{IpNumber, PacketBuilder};
use proptest::prelude::*;

use self::Kind::{Ack, Fin, Ping, Pong, Syn, Udp};
use super::*;
use crate::config::Setting;
use crate::forward::{AddressBook, Table};
use crate::packet::icmp_error::{self, Problem};
use crate::packet::{IpHeader, field, ipv4, ipv6};
use crate::testing::{self, host, identity, seconds, secret};
use crate::time::Time;
use crate::trust::{Certificate, Claims};

/// The port that n2 and n3 use.
const REMOTE_PORT: u16 = 5000;

/// Both halves of n1's firewall. n2 is in the group ops.
struct Firewall {
    tracker: Tracker,
    filter: Filter,
    table: Table,
    /// The certificates of n2 and n3.
    senders: [Arc<Certificate>; 2],
    now: Time,
}

impl Firewall {
    fn new(rules: &str) -> Self {
        let [own, n2, n3] = [1, 2, 3].map(|number| identity(&secret(), number).certificate);
        let n2 =
            secret().certify(n2.key, Claims { groups: vec!["ops".parse().unwrap()], ..n2.claims.clone() });
        let conntrack = Arc::new(Conntrack::new([1; 16]));
        let mut firewall = Self {
            tracker: Tracker::new(conntrack.clone()),
            filter: Filter::new(conntrack),
            table: Table::empty(own),
            senders: [n2, n3],
            now: seconds(100),
        };
        firewall.set_rules(rules);
        firewall
    }

    fn set_rules(&mut self, rules: &str) {
        self.publish(Some(rules.split_whitespace().map(|rule| Rule::parse(rule).unwrap()).collect()));
    }

    fn turn_off(&mut self) {
        self.publish(None);
    }

    fn publish(&mut self, rules: Option<Arc<[Rule]>>) {
        self.table.book = Arc::new(AddressBook { rules, ..AddressBook::new(self.table.book.own.clone()) });
        self.table.serial += 1;
    }

    /// Whether `packet` passes under the certificate of member number `from`.
    fn admits(&mut self, from: usize, packet: &[u8]) -> bool {
        let header = IpHeader::parse(packet).unwrap();
        self.filter.admit(self.now, &self.table, &self.senders[from - 2], &header, packet).is_ok()
    }

    fn sends(&mut self, packet: &[u8]) {
        self.tracker.track(self.now, &IpHeader::parse(packet).unwrap(), packet);
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Udp,
    Ping,
    Pong,
    Syn,
    Ack,
    Fin,
}

fn packet(kind: Kind, (source, from): (IpAddr, u16), (destination, to): (IpAddr, u16)) -> Vec<u8> {
    let ip = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            PacketBuilder::ipv4(source.octets(), destination.octets(), 9)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            PacketBuilder::ipv6(source.octets(), destination.octets(), 9)
        }
        _ => panic!("the addresses are of different families"),
    };
    let payload = &[7; 64];
    let mut bytes = Vec::new();
    match kind {
        Udp => ip.udp(from, to).write(&mut bytes, payload),
        Ping => ip.icmpv4_echo_request(from, 1).write(&mut bytes, payload),
        Pong => ip.icmpv4_echo_reply(to, 1).write(&mut bytes, payload),
        Syn => ip.tcp(from, to, 0, 0).syn().write(&mut bytes, payload),
        Ack => ip.tcp(from, to, 0, 0).ack(1).write(&mut bytes, payload),
        Fin => ip.tcp(from, to, 0, 0).ack(1).fin().write(&mut bytes, payload),
    }
    .unwrap();
    bytes
}

/// A packet from member number `from` to n1's `port`.
fn inbound(kind: Kind, from: usize, port: u16) -> Vec<u8> {
    packet(kind, (host(from), REMOTE_PORT), (host(1), port))
}

/// A packet from n1's `port` to member number `to`.
fn outbound(kind: Kind, to: usize, port: u16) -> Vec<u8> {
    packet(kind, (host(1), port), (host(to), REMOTE_PORT))
}

fn port_unreachable(sent: &[u8]) -> Vec<u8> {
    icmp_error::about(Problem::Refused, &IpHeader::parse(sent).unwrap(), sent).unwrap()
}

#[test]
fn rules_go_by_member_group_protocol_port_and_destination() {
    let mut firewall = Firewall::new("N3=22/tcp@self group:ops=50-60/udp any=icmp n3=any@192.0.2.0/24");
    assert!(firewall.admits(3, &inbound(Syn, 3, 22)));
    assert!(!firewall.admits(2, &inbound(Syn, 2, 22)));
    assert!(!firewall.admits(3, &inbound(Udp, 3, 22)));
    assert!(!firewall.admits(3, &inbound(Syn, 3, 23)));
    assert!(firewall.admits(2, &inbound(Udp, 2, 60)));
    assert!(!firewall.admits(2, &inbound(Udp, 2, 61)));
    assert!(!firewall.admits(3, &inbound(Udp, 3, 60)));
    assert!(firewall.admits(2, &inbound(Ping, 2, 0)));

    let beyond = |from, address: &str| packet(Syn, (host(from), 1), (address.parse().unwrap(), 22));
    assert!(firewall.admits(3, &beyond(3, "192.0.2.1")));
    assert!(!firewall.admits(3, &beyond(3, "192.0.3.1")));
    assert!(!firewall.admits(2, &beyond(2, "192.0.2.1")));

    // The second packet has n3's address, and n2's certificate.
    assert!(firewall.admits(3, &inbound(Ack, 3, 22)));
    assert!(!firewall.admits(2, &inbound(Ack, 3, 22)));
}

#[test]
fn only_answers_to_our_own_flows_pass_and_not_for_ever() {
    let mut firewall = Firewall::new("");
    for (sent, answer) in [(Udp, Udp), (Syn, Ack), (Ping, Pong)] {
        assert!(!firewall.admits(2, &inbound(answer, 2, 7)));
        firewall.sends(&outbound(sent, 2, 7));
        assert!(firewall.admits(2, &inbound(answer, 2, 7)));
        assert!(!firewall.admits(2, &inbound(answer, 2, 8)));
        assert!(!firewall.admits(3, &inbound(answer, 3, 7)));
    }
    assert!(!firewall.admits(2, &inbound(Syn, 2, 7)));
    assert!(!firewall.admits(2, &inbound(Ping, 2, 7)));

    firewall.now = seconds(4000);
    assert!(!firewall.admits(2, &inbound(Udp, 2, 7)));
    assert!(firewall.admits(2, &inbound(Fin, 2, 7)));
    firewall.now = seconds(4300);
    assert!(!firewall.admits(2, &inbound(Ack, 2, 7)));
}

#[test]
fn new_rules_end_exactly_the_connections_that_they_do_not_allow() {
    let mut firewall = Firewall::new("");
    for (opening, data) in [(Syn, Ack), (Udp, Udp)] {
        firewall.turn_off();
        firewall.sends(&outbound(opening, 2, 7));
        assert!(firewall.admits(2, &inbound(opening, 2, 22)));
        assert!(firewall.admits(2, &inbound(opening, 2, 80)));

        firewall.set_rules("n2=22/tcp n2=22/udp");
        for (port, survives) in [(80, false), (22, true), (7, true)] {
            firewall.sends(&outbound(data, 2, port));
            assert_eq!(firewall.admits(2, &inbound(data, 2, port)), survives, "{data:?} at port {port}");
        }
    }
}

#[test]
fn a_flow_that_new_rules_ended_stays_ended_while_we_keep_answering() {
    let mut firewall = Firewall::new("n2=53/udp");
    assert!(firewall.admits(2, &inbound(Udp, 2, 53)));
    firewall.set_rules("");
    for second in 101..1000 {
        firewall.now = seconds(second);
        firewall.sends(&outbound(Udp, 2, 53));
        assert!(!firewall.admits(2, &inbound(Udp, 2, 53)));
    }
}

#[test]
fn a_flood_of_allowed_flows_pushes_out_none_of_ours() {
    let mut firewall = Firewall::new("n3=any");
    for port in 0..1000 {
        firewall.sends(&outbound(Udp, 2, port));
    }
    for flow in 0..300_000u32 {
        assert!(firewall.admits(3, &packet(Syn, (host(3), flow as u16), (host(1), (flow >> 16) as u16))));
    }
    for port in 0..1000 {
        assert!(firewall.admits(2, &inbound(Udp, 2, port)), "port {port}");
    }
}

#[test]
fn an_icmp_error_passes_only_about_a_flow_that_exists() {
    let mut firewall = Firewall::new("");
    let sent = outbound(Udp, 2, 7);
    let error = port_unreachable(&sent);
    assert!(!firewall.admits(2, &error));
    firewall.sends(&sent);
    assert!(firewall.admits(2, &error));
}

/// The fragment of an IPv4 packet that holds `range` of its payload.
fn fragment(packet: &[u8], id: u16, range: Range<usize>) -> Vec<u8> {
    let header = IpHeader::parse(packet).unwrap();
    let (ip_header, payload) = packet.split_at(header.size);
    let mut fragment = [ip_header, &payload[range.clone()]].concat();
    field::write_u16(&mut fragment, ipv4::IDENTIFICATION_AT, id);
    field::write_u16(&mut fragment, ipv4::FRAGMENTATION_AT, ipv4::MORE_FRAGMENTS | (range.start / 8) as u16);
    header.set_length(&mut fragment);
    fragment
}

#[test]
fn later_fragments_share_the_fate_of_a_first_that_shows_its_ports_and_flags() {
    let mut firewall = Firewall::new("n2=22/tcp");
    let denied = inbound(Syn, 2, 23);
    assert!(!firewall.admits(2, &fragment(&denied, 1, 0..24)));
    assert!(!firewall.admits(2, &fragment(&denied, 1, 24..48)));

    let allowed = inbound(Syn, 2, 22);
    assert!(!firewall.admits(2, &fragment(&allowed, 2, 0..8)), "it hides the flags");
    assert!(firewall.admits(2, &fragment(&allowed, 3, 0..24)));
    assert!(firewall.admits(2, &fragment(&allowed, 3, 24..48)));
    assert!(!firewall.admits(2, &fragment(&allowed, 3, 8..48)), "it overwrites the flags");
}

/// An IPv6 extension header of eight bytes.
#[derive(Clone, Copy)]
struct Extension {
    protocol: IpNumber,
    /// The bytes after the next-header field.
    rest: [u8; 7],
}

const HOP_BY_HOP: Extension = Extension { protocol: IpNumber::IPV6_HEADER_HOP_BY_HOP, rest: [0; 7] };
const OPTIONS: Extension = Extension { protocol: IpNumber::IPV6_DESTINATION_OPTIONS, rest: [0; 7] };
const SOURCE_ROUTE: Extension =
    Extension { protocol: IpNumber::IPV6_ROUTE_HEADER, rest: [0, 0, 1, 0, 0, 0, 0] };
const ONLY_FRAGMENT: Extension = Extension { protocol: IpNumber::IPV6_FRAGMENTATION_HEADER, rest: [0; 7] };
const FIRST_FRAGMENT: Extension = Extension { rest: [0, 0, 1, 0, 0, 0, 9], ..ONLY_FRAGMENT };
const LATER_FRAGMENT: Extension = Extension { rest: [0, 0, 72, 0, 0, 0, 9], ..ONLY_FRAGMENT };

/// A UDP packet from n2 to n1's `port`, behind extension headers.
fn extended(port: u16, extensions: &[Extension]) -> Vec<u8> {
    let original = packet(Udp, ("fd44::2".parse().unwrap(), 1), ("fd44::1".parse().unwrap(), port));
    let (ip_header, datagram) = original.split_at(ipv6::HEADER_SIZE);
    let mut bytes = ip_header.to_vec();
    let mut next_header_at = ipv6::NEXT_HEADER_AT;
    for extension in extensions {
        bytes[next_header_at] = extension.protocol.0;
        next_header_at = bytes.len();
        bytes.push(IpNumber::UDP.0);
        bytes.extend(extension.rest);
    }
    bytes.extend(datagram);
    IpHeader::parse(&original).unwrap().set_length(&mut bytes);
    bytes
}

#[test]
fn unanswered_connects_end_after_two_minutes_and_keep_no_fragments_out() {
    let mut firewall = Firewall::new("n2=22/tcp");
    for port in 1..=u16::MAX {
        for member in [2, 3] {
            firewall.sends(&outbound(Syn, member, port));
        }
    }
    let allowed = inbound(Syn, 2, 22);
    for id in 0..100 {
        assert!(firewall.admits(2, &fragment(&allowed, id, 0..24)));
        assert!(firewall.admits(2, &fragment(&allowed, id, 24..48)));
    }
    assert!(firewall.admits(3, &inbound(Ack, 3, u16::MAX)));

    firewall.now = seconds(250);
    assert!(firewall.admits(3, &inbound(Ack, 3, u16::MAX)));
    assert!(!firewall.admits(3, &inbound(Ack, 3, u16::MAX - 1)));
}

#[test]
fn ports_are_found_behind_extension_headers() {
    let mut firewall = Firewall::new("n2=53/udp");
    assert!(!firewall.admits(2, &extended(54, &[HOP_BY_HOP, OPTIONS, FIRST_FRAGMENT])));
    assert!(!firewall.admits(2, &extended(53, &[LATER_FRAGMENT])));
    assert!(firewall.admits(2, &extended(53, &[HOP_BY_HOP, OPTIONS, FIRST_FRAGMENT])));
    assert!(firewall.admits(2, &extended(0, &[LATER_FRAGMENT])));
    assert!(firewall.admits(2, &extended(53, &[OPTIONS; 8])));
    assert!(!firewall.admits(2, &extended(53, &[SOURCE_ROUTE])));
    assert!(!firewall.admits(2, &extended(53, &[OPTIONS; 9])));
}

#[test]
fn a_later_fragment_passes_only_if_it_can_change_neither_protocol_nor_ports() {
    let mut firewall = Firewall::new("n2=53/udp");
    let mut later = extended(0, &[LATER_FRAGMENT]);
    assert!(firewall.admits(2, &extended(53, &[FIRST_FRAGMENT, OPTIONS])));
    assert!(!firewall.admits(2, &later), "the ports lie beyond the first eight bytes");

    assert!(firewall.admits(2, &extended(53, &[FIRST_FRAGMENT])));
    assert!(firewall.admits(2, &later));
    later[ipv6::HEADER_SIZE] = IpNumber::TCP.0;
    assert!(!firewall.admits(2, &later));
}

proptest! {
    #![proptest_config(testing::seeded(300))]

    #[test]
    fn with_no_rule_and_no_flow_nothing_passes(
        changes in proptest::collection::vec((0..100usize, prop_oneof![0..64u8, any::<u8>()]), 0..6),
    ) {
        let mut firewall = Firewall::new("");
        let error = port_unreachable(&outbound(Syn, 2, 7));
        for mut bytes in [error, inbound(Ack, 2, 7), extended(53, &[HOP_BY_HOP, ONLY_FRAGMENT])] {
            for &(at, value) in &changes {
                bytes[at] = value;
            }
            prop_assert!(IpHeader::parse(&bytes).is_err() || !firewall.admits(2, &bytes));
        }
    }
}
