//! The kernel's policy routing rules (ip-rule(8)), and the rtnetlink messages about them.

use netlink_packet_route::IpProtocol;
use netlink_packet_route::route::RouteProtocol;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage, RulePortRange};

use super::socket::{family, version_of};
use crate::os::IpVersion;

/// The kernel reports this for a rule that suppresses nothing.
const NO_SUPPRESSION: u32 = u32::MAX;

/// What a rule does with the packets that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    /// Their route is looked up in this table.
    Lookup(u32),
    Unreachable,
    /// They are dropped without an ICMP error.
    Blackhole,
}

/// A rule that picks the routing table for a packet. It applies to packets that meet all of its conditions.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    pub version: IpVersion,
    /// The kernel tries rules from the lowest priority up.
    pub priority: u32,
    pub action: Action,
    /// The name of the link that the packet came in by. For the host's own packets that is the loopback.
    pub input_link: Option<String>,
    pub is_udp_only: bool,
    /// The lowest and the highest source port.
    pub source_ports: Option<[u16; 2]>,
    pub mark: Option<u32>,
    /// Routes with a prefix of this length or shorter are ignored (`suppress_prefixlength`).
    pub suppress_prefix_length: Option<u32>,
    /// The rule passes for one of the kernel's own. systemd-networkd removes all others that it did not add.
    pub is_protected: bool,
}

impl Rule {
    /// Returns a protected rule that applies to every packet.
    pub fn new(version: IpVersion, priority: u32, action: Action) -> Self {
        Self {
            version,
            priority,
            action,
            input_link: None,
            is_udp_only: false,
            source_ports: None,
            mark: None,
            suppress_prefix_length: None,
            is_protected: true,
        }
    }

    /// Reads the kernel's description of a rule. Returns `None` if that has more than a `Rule` can hold.
    pub(super) fn parse(message: &RuleMessage) -> Option<Self> {
        let header = &message.header;
        if header.flags.contains(RuleFlags::Invert) || header.tos != 0 {
            return None;
        }
        let action = match header.action {
            RuleAction::ToTable => Action::Lookup(header.table.into()),
            RuleAction::Unreachable => Action::Unreachable,
            RuleAction::Blackhole => Action::Blackhole,
            _ => return None,
        };
        let mut rule = Self { is_protected: false, ..Self::new(version_of(header.family)?, 0, action) };
        for attribute in &message.attributes {
            match *attribute {
                RuleAttribute::Priority(priority) => rule.priority = priority,
                RuleAttribute::Table(table) if header.action == RuleAction::ToTable => {
                    rule.action = Action::Lookup(table)
                }
                RuleAttribute::Iifname(ref name) => rule.input_link = Some(name.clone()),
                RuleAttribute::IpProtocol(IpProtocol::Udp) => rule.is_udp_only = true,
                RuleAttribute::SourcePortRange(ports) => rule.source_ports = Some([ports.start, ports.end]),
                RuleAttribute::FwMark(mark) => rule.mark = Some(mark),
                RuleAttribute::Protocol(protocol) => rule.is_protected = protocol == RouteProtocol::Kernel,
                // Newer kernels also report masks for the ports, which the crate does not know.
                RuleAttribute::SuppressPrefixLen(NO_SUPPRESSION)
                | RuleAttribute::FwMask(u32::MAX)
                | RuleAttribute::Table(_)
                | RuleAttribute::Other(_) => {}
                RuleAttribute::SuppressPrefixLen(length) => rule.suppress_prefix_length = Some(length),
                _ => return None,
            }
        }
        Some(rule)
    }

    pub(super) fn message(&self) -> RuleMessage {
        let mut message = dump_message(self.version);
        let attributes = &mut message.attributes;
        message.header.action = match self.action {
            Action::Lookup(table) => {
                attributes.push(RuleAttribute::Table(table));
                RuleAction::ToTable
            }
            Action::Unreachable => RuleAction::Unreachable,
            Action::Blackhole => RuleAction::Blackhole,
        };
        let to_range = |[start, end]: [u16; 2]| RuleAttribute::SourcePortRange(RulePortRange { start, end });
        attributes.push(RuleAttribute::Priority(self.priority));
        attributes.extend(self.input_link.clone().map(RuleAttribute::Iifname));
        attributes.extend(self.is_udp_only.then_some(RuleAttribute::IpProtocol(IpProtocol::Udp)));
        attributes.extend(self.source_ports.map(to_range));
        attributes.extend(self.mark.map(RuleAttribute::FwMark));
        attributes.extend(self.suppress_prefix_length.map(RuleAttribute::SuppressPrefixLen));
        attributes.extend(self.is_protected.then_some(RuleAttribute::Protocol(RouteProtocol::Kernel)));
        message
    }
}

/// Returns the message that asks for all rules of one IP version.
pub fn dump_message(version: IpVersion) -> RuleMessage {
    let mut message = RuleMessage::default();
    message.header.family = family(version);
    message
}
