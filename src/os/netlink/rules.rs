//! The kernel's policy routing rules (ip-rule(8)), and the rtnetlink messages about them.

use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};

use super::socket::family;
use crate::os::IpVersion;

/// A priority that comes after that of the main table's rule, which is 32766.
const PRIORITY_AFTER_MAIN: u32 = 40_000;

/// A rule that picks the routing table for a packet.
#[derive(Clone, Copy, Default)]
pub struct Rule {
    /// The kernel tries rules from the lowest priority up.
    pub priority: u32,
    /// If set, the rule applies only to packets from this port.
    pub source_port: Option<u16>,
    /// The table to look in. Without one, the packet is refused as unreachable.
    pub table: Option<u32>,
    /// Routes with a prefix of this length or shorter are ignored (`suppress_prefixlength`).
    pub suppress_prefix_length: Option<u32>,
}

impl Rule {
    pub(super) fn message(self, version: IpVersion) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.family = family(version);
        message.header.action =
            if self.table.is_some() { RuleAction::ToTable } else { RuleAction::Unreachable };
        let attributes = &mut message.attributes;
        attributes.push(RuleAttribute::Priority(self.priority));
        attributes.extend(self.table.map(RuleAttribute::Table));
        attributes.extend(self.suppress_prefix_length.map(RuleAttribute::SuppressPrefixLen));
        if let Some(port) = self.source_port {
            attributes.push(RuleAttribute::SourcePortRange(RulePortRange { start: port, end: port }));
        }
        message
    }
}

/// Returns the message for a rule that drops the IPv6 packets from `link` for which the main table has no
/// route.
pub fn ipv6_blackhole_message(link: &str) -> RuleMessage {
    let mut message = RuleMessage::default();
    message.header.family = family(IpVersion::V6);
    message.header.action = RuleAction::Blackhole;
    message.attributes =
        vec![RuleAttribute::Priority(PRIORITY_AFTER_MAIN), RuleAttribute::Iifname(link.into())];
    message
}
