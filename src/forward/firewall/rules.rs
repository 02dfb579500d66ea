//! The firewall's rules, as the configuration states them.

use std::ops::RangeInclusive;

use ipnetwork::IpNetwork;

use crate::trust::{Group, Name};

/// A rule allows the inbound flows that match all three of its parts. There are no rules that deny.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub from: Sender,
    pub service: Service,
    pub to: Destination,
}

/// Whom a rule is for. A member is known by the certificate under which a packet came, not by its source
/// address.
#[derive(Clone, Debug, PartialEq)]
pub enum Sender {
    /// Any member.
    Any,
    /// The hosts of the plain networks. A rule for their bridge does not cover them.
    Plain,
    Member(Name),
    Group(Group),
}

/// The protocol and the destination ports that a rule is for.
#[derive(Clone, Debug, PartialEq)]
pub enum Service {
    Any,
    Icmp,
    Tcp(RangeInclusive<u16>),
    Udp(RangeInclusive<u16>),
}

/// The destination addresses that a rule is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// This node, and all that it is a gateway to.
    Any,
    /// This node's own addresses, with the groups and broadcasts that it hears.
    Own,
    Within(IpNetwork),
}
