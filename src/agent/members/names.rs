//! Decides which names the host's programs are to find, and at which addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::known::KnownMembers;
use crate::agent::host::NamedMember;
use crate::config::Settings;
use crate::forward::AddressBook;
use crate::stack::HostNames;
use crate::trust::{Certificate, SOUGHT_IN_SEARCH_DOMAINS};

/// /etc/hosts is read from its start at each look-up, so it gets no more members than this.
const MAX_IN_HOSTS_FILE: usize = 4096;

/// The members' addresses, by their names in lower case.
pub struct Names {
    present: BTreeMap<String, Vec<IpAddr>>,
    /// These keep their names, so that a program fails to reach one and does not try the LAN's host of that
    /// name.
    absent: BTreeMap<String, Vec<IpAddr>>,
}

impl Names {
    pub fn of(book: &AddressBook, members: KnownMembers) -> Self {
        let present: BTreeMap<_, _> =
            book.names.iter().map(|(name, member)| (name.clone(), addresses_of(member, &book.own))).collect();
        let mut absent = BTreeMap::new();
        for member in members.unrevoked().chain(members.departed()) {
            let name = member.name().as_str().to_ascii_lowercase();
            let has_free_addresses = member.addresses().all(|address| {
                book.members.get(&address).is_none_or(|&id| id == member.id) && !book.is_own(address)
            });
            if has_free_addresses && !present.contains_key(&name) {
                absent.entry(name).or_insert_with(|| addresses_of(member, &book.own));
            }
        }
        Self { present, absent }
    }

    /// Returns the members in the order of their names.
    pub fn for_hosts_file(&self, settings: &Settings) -> Vec<NamedMember> {
        let taken = names_of_servers(settings);
        let named = |(name, addresses): (&String, &Vec<IpAddr>)| NamedMember {
            name: name.clone(),
            addresses: addresses.clone(),
            is_name_taken: taken.contains(name),
        };
        let mut members: Vec<_> =
            self.present.iter().chain(&self.absent).take(MAX_IN_HOSTS_FILE).map(named).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    pub fn for_dns(self, settings: &Settings) -> HostNames {
        // The search domain leads a short name to the full one, so a member cannot keep that either.
        let taken = names_of_servers(settings);
        let is_free =
            |name: &String| !taken.contains(name) && !SOUGHT_IN_SEARCH_DOMAINS.contains(&name.as_str());
        self.present.into_iter().chain(self.absent).filter(|(name, _)| is_free(name)).collect()
    }
}

/// Returns the member's IPv4 addresses if both nodes have one, and else all. Programs try IPv6 first, and the
/// member's host may have that turned off, as containers often do.
fn addresses_of(member: &Certificate, own: &Certificate) -> Vec<IpAddr> {
    let has_ipv4 = |node: &Certificate| node.addresses().any(|address| address.is_ipv4());
    let prefers_ipv4 = has_ipv4(member) && has_ipv4(own);
    member.addresses().filter(|address| address.is_ipv4() || !prefers_ipv4).collect()
}

/// Returns the hosts outside the mesh that the node itself must find. In Compose, a peer's name on the
/// underlay is usually its name in the mesh too.
fn names_of_servers(settings: &Settings) -> BTreeSet<String> {
    let proxy = settings.peer_proxy.as_ref().map(|proxy| &proxy.server);
    let servers = settings.peers.iter().chain(proxy).chain(&settings.announce.health_check);
    servers.map(|server| server.host.to_ascii_lowercase()).collect()
}
