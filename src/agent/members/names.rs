//! Decides which names the host's programs are to find, and at which addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::known::KnownMembers;
use crate::agent::host::NamedMember;
use crate::config::{NameService, Settings};
use crate::forward::AddressBook;
use crate::stack::HostNames;
use crate::trust::SOUGHT_IN_SEARCH_DOMAINS;

/// /etc/hosts is read from its start at each look-up, so it gets no more members than this.
const MAX_IN_HOSTS_FILE: usize = 4096;

/// The members' addresses, by their names in lower case.
pub struct Names {
    present: BTreeMap<String, Vec<IpAddr>>,
    /// These keep their names, so that a program fails to reach one and does not try the LAN's host of that name.
    absent: BTreeMap<String, Vec<IpAddr>>,
}

impl Names {
    pub fn of(book: &AddressBook, members: KnownMembers) -> Self {
        let present: BTreeMap<_, _> =
            book.names.iter().map(|(name, member)| (name.clone(), member.addresses().collect())).collect();
        let mut absent = BTreeMap::new();
        for member in members.unrevoked().chain(members.departed()) {
            let name = member.name().as_str().to_ascii_lowercase();
            let has_free_addresses = member.addresses().all(|address| {
                book.members.get(&address).is_none_or(|&id| id == member.id) && !book.is_own(address)
            });
            if has_free_addresses && !present.contains_key(&name) {
                absent.entry(name).or_insert_with(|| member.addresses().collect());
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
        let mut withheld = BTreeSet::new();
        if settings.names != NameService::Hosts {
            withheld.extend(
                names_of_servers(settings).into_iter().chain(SOUGHT_IN_SEARCH_DOMAINS.map(String::from)),
            );
        }
        HostNames { absent: self.absent, withheld }
    }
}

/// Returns the hosts outside the mesh that the node itself must find. In Compose, a peer's name on the underlay is
/// usually its name in the mesh too.
fn names_of_servers(settings: &Settings) -> BTreeSet<String> {
    let proxy = settings.peer_proxy.as_ref().map(|proxy| &proxy.server);
    let servers = settings.peers.iter().chain(proxy).chain(&settings.announce.health_check);
    servers.map(|server| server.host.to_ascii_lowercase()).collect()
}
