//! Matches a flow against the firewall's rules.

use std::net::IpAddr;

use etherparse::IpNumber;

use super::rules::{Destination, Sender, Service};
use crate::forward::AddressBook;
use crate::packet::flow::Flow;
use crate::trust::{Certificate, Group};

/// Whether the rules in `book` allow a flow that came under the certificate `sender`.
/// Without a firewall they do.
pub fn rules_allow(book: &AddressBook, sender: &Certificate, flow: &Flow) -> bool {
    let Some(rules) = &book.rules else { return true };
    rules.iter().any(|rule| {
        matches_service(&rule.service, flow)
            && matches_destination(rule.to, book, flow.destination.address)
            && matches_sender(&rule.from, book, sender, flow.source.address)
    })
}

fn matches_service(wanted: &Service, flow: &Flow) -> bool {
    match wanted {
        Service::Any => true,
        Service::Icmp => flow.is_icmp(),
        Service::Tcp(ports) => flow.protocol == IpNumber::TCP && ports.contains(&flow.destination.port),
        Service::Udp(ports) => flow.protocol == IpNumber::UDP && ports.contains(&flow.destination.port),
    }
}

fn matches_destination(wanted: Destination, book: &AddressBook, address: IpAddr) -> bool {
    match wanted {
        Destination::Any => true,
        Destination::Own => book.is_own(address) || !book.is_unicast(address),
        Destination::Within(network) => network.contains(address),
    }
}

fn matches_sender(wanted: &Sender, book: &AddressBook, sender: &Certificate, source: IpAddr) -> bool {
    // What a bridge brings from a plain network has none of the bridge's own rights.
    if book.is_plain(sender.id, source) {
        return matches!(wanted, Sender::Plain);
    }
    match wanted {
        Sender::Plain => false,
        Sender::Any => true,
        Sender::Member(name) => {
            name.is(sender.name().as_str()) && !book.name_conflict_losers.contains(&sender.id)
        }
        Sender::Group(Group(name)) => sender.claims.groups.iter().any(|Group(group)| group.is(name.as_str())),
    }
}
