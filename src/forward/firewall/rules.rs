//! What a rule allows.

use std::ops::RangeInclusive;

use etherparse::IpNumber;
use ipnetwork::IpNetwork;

use super::flow::Flow;
use crate::forward::AddressBook;
use crate::trust::{Certificate, Group, Name};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub from: Sender,
    pub service: Service,
    pub to: Destination,
}

/// By the certificate under which a packet came, whatever its source address.
#[derive(Clone, Debug, PartialEq)]
pub enum Sender {
    /// Any member.
    Any,
    /// The plain networks. A rule for a bridge does not cover them.
    Plain,
    Member(Name),
    Group(Group),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Service {
    Any,
    Icmp,
    Tcp(RangeInclusive<u16>),
    Udp(RangeInclusive<u16>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// This node, and all that it is a gateway to.
    Any,
    Own,
    Within(IpNetwork),
}

impl Rule {
    pub(super) fn allows(&self, book: &AddressBook, sender: &Certificate, flow: &Flow) -> bool {
        let (address, port) = flow.destination;
        let is_its_service = match &self.service {
            Service::Any => true,
            Service::Icmp => flow.is_icmp(),
            Service::Tcp(ports) => flow.protocol == IpNumber::TCP && ports.contains(&port),
            Service::Udp(ports) => flow.protocol == IpNumber::UDP && ports.contains(&port),
        };
        is_its_service
            && match self.to {
                Destination::Any => true,
                Destination::Own => book.is_own(address),
                Destination::Within(network) => network.contains(address),
            }
            && match &self.from {
                Sender::Plain => book.is_plain(sender.id, flow.source.0),
                _ if book.is_plain(sender.id, flow.source.0) => false,
                Sender::Any => true,
                Sender::Member(name) => {
                    name.is(sender.name().as_str()) && !book.name_conflict_losers.contains(&sender.id)
                }
                Sender::Group(Group(name)) => {
                    sender.claims.groups.iter().any(|Group(its)| its.is(name.as_str()))
                }
            }
    }
}
