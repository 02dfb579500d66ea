//! Sorts the packets that are for more than one host: by their destination, and by what they say.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::IpNumber;
use ipnetwork::IpNetwork;

use super::flow::{self, FlowPacket, Kind, Parsed};
use super::{IpHeader, icmp};

/// Every host that can multicast is in this group (RFC 1112 section 4).
pub const ALL_HOSTS: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1));

/// The discovery groups that lie outside the two blocks for link-local protocols.
const OTHER_DISCOVERY_GROUPS: [IpAddr; 5] = [
    // SSDP and WS-Discovery share this one.
    IpAddr::V4(Ipv4Addr::new(239, 255, 255, 250)),
    // These are SLP's, SSDP's for a site, DHCPv6's and LLMNR's.
    IpAddr::V4(Ipv4Addr::new(239, 255, 255, 253)),
    IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 0xc)),
    IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2)),
    IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 3)),
];

/// An IPv6 group has its scope in these bits of its second byte (RFC 4291 section 2.7).
const SCOPE_MASK: u8 = 0x0f;
const LINK_LOCAL_SCOPE: u8 = 2;

/// A subnet with a longer prefix has no broadcast address (RFC 3021).
const LONGEST_BROADCAST_PREFIX: u8 = 30;

/// The ICMPv6 types by which a host joins and leaves groups: MLDv1's report and done, and MLDv2's report.
const MLD_REPORTS: [u8; 3] = [131, 132, 143];

/// How the packets for one address reach their receivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distribution {
    /// They go to every host, since it is a broadcast address or a group by which hosts find each other.
    Flood,
    /// They go only toward the hosts that have joined the group.
    Tree,
}

impl Distribution {
    /// Returns how `destination` is reached from a host in `subnets`. Returns `None` if it is one host's
    /// address, or a group that never leaves its host.
    pub fn of(destination: IpAddr, subnets: &[IpNetwork]) -> Option<Self> {
        if is_broadcast(destination, subnets) || is_discovery_group(destination) {
            return Some(Self::Flood);
        }
        let leaves_host = match destination {
            IpAddr::V4(_) => true,
            IpAddr::V6(group) => group.octets()[1] & SCOPE_MASK >= LINK_LOCAL_SCOPE,
        };
        (destination.is_multicast() && leaves_host).then_some(Self::Tree)
    }

    /// Whether the packets for `group` reach only the hosts that have joined it.
    pub fn has_tree(group: IpAddr) -> bool {
        Self::of(group, &[]) == Some(Self::Tree)
    }
}

fn is_broadcast(address: IpAddr, subnets: &[IpNetwork]) -> bool {
    let IpAddr::V4(v4) = address else { return false };
    let is_its_broadcast =
        |subnet: &IpNetwork| subnet.prefix() <= LONGEST_BROADCAST_PREFIX && subnet.broadcast() == address;
    v4.is_broadcast() || subnets.iter().any(is_its_broadcast)
}

/// Switches flood 224.0.0.0/24, since hosts need not report those groups (RFC 4541 section 2.1.2).
/// IPv6 has the same protocols in ff02::/120.
fn is_discovery_group(group: IpAddr) -> bool {
    let is_in_link_local_block = match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => matches!(group.segments(), [0xff02, 0, 0, 0, 0, 0, 0, 0..=0xff]),
    };
    is_in_link_local_block || OTHER_DISCOVERY_GROUPS.contains(&group)
}

/// What a packet for several hosts says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// It is a program's.
    Data,
    /// It tells by IGMP or MLD that its host has joined or left a group.
    MembershipReport,
    /// It could reconfigure the hosts that hear it, as a router advertisement does, or it makes no sense for
    /// several hosts.
    Unfit,
}

impl Content {
    pub fn of(header: &IpHeader, packet: &[u8]) -> Self {
        match flow::parse(header, packet) {
            Some(Parsed::Start(start)) => Self::of_start(header, &start),
            // It is of no use without its first fragment.
            Some(Parsed::LaterFragment(_)) => Self::Data,
            None => Self::Unfit,
        }
    }

    fn of_start(header: &IpHeader, start: &FlowPacket) -> Self {
        match start.kind {
            Kind::Other if start.flow.protocol == IpNumber::IGMP => Self::MembershipReport,
            Kind::Udp | Kind::Other | Kind::Icmp(icmp::Message::EchoRequest) => Self::Data,
            Kind::Icmp(_) if !header.is_ipv4() && MLD_REPORTS.contains(&start.segment[icmp::TYPE_AT]) => {
                Self::MembershipReport
            }
            Kind::Icmp(_) | Kind::Tcp => Self::Unfit,
        }
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;
    use crate::testing::{host, udp_packet};

    #[test]
    fn broadcasts_and_discovery_groups_are_flooded_and_other_groups_get_a_tree() {
        let subnets = ["10.44.0.1/16", "10.45.0.0/31", "fd44::1/64"].map(|subnet| subnet.parse().unwrap());
        let cases = [
            (Some(Distribution::Flood), "10.44.255.255 255.255.255.255 224.0.0.251 239.255.255.250"),
            (Some(Distribution::Flood), "ff02::1 ff02::fb ff02::1:3 ff05::c"),
            (Some(Distribution::Tree), "224.0.1.1 232.1.2.3 239.255.0.1 ff02::100 ff12::fb ff3e::1"),
            (None, "10.44.0.255 10.45.0.1 10.46.255.255 240.0.0.1 fd44::ffff:ffff:ffff:ffff ff01::1 ff00::1"),
        ];
        for (expected, addresses) in cases {
            for address in addresses.split(' ') {
                assert_eq!(Distribution::of(address.parse().unwrap(), &subnets), expected, "{address}");
            }
        }
    }

    #[test]
    fn reports_and_router_advertisements_are_told_from_data() {
        let content = |packet: &[u8]| Content::of(&IpHeader::parse(packet).unwrap(), packet);
        let of_hex = |hex: &str| content(&HEXLOWER.decode(hex.replace(' ', "").as_bytes()).unwrap());
        assert_eq!(content(&udp_packet(host(1), ALL_HOSTS, b"data")), Content::Data);
        let igmp = "46c00028000040000102 0000 0a2c0001 e0000016 94040000 2200000000000001 04000000ef010203";
        assert_eq!(of_hex(igmp), Content::MembershipReport);

        let ends = "00000000000000000000000000000000 ff020000000000000000000000000016";
        let behind_router_alert = |icmp_type| {
            of_hex(&format!("60000000 0010 00 01 {ends} 3a00050200000100 {icmp_type:02x}00000000000000"))
        };
        assert_eq!(behind_router_alert(143), Content::MembershipReport);
        assert_eq!(behind_router_alert(128), Content::Data);
        assert_eq!(behind_router_alert(130), Content::Unfit);
        assert_eq!(behind_router_alert(134), Content::Unfit);
    }
}
