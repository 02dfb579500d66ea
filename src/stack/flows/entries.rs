//! The bookkeeping of the flow table: who has how many flows, and which has gone unused for longest.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::stack::Protocol;
use crate::stack::packet::FlowKey;
use crate::time::Time;
use crate::trust::NodeId;

/// Who started a flow.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Initiator {
    ThisNode,
    Member(NodeId),
}

/// One flow, with whatever the table keeps for it.
pub struct Entry<T> {
    pub value: T,
    pub initiator: Initiator,
    /// A flow without this stays until it is removed by its key.
    expiry: Option<Expiry>,
}

#[derive(Clone, Copy)]
struct Expiry {
    timeout: Duration,
    last_used: Time,
    /// The flow's key in `Account::by_last_use`.
    use_number: u64,
}

/// The flows of one initiator.
#[derive(Default)]
struct Account {
    count: usize,
    /// Those that expire, of which the first has gone unused for longest.
    by_last_use: BTreeMap<u64, FlowKey>,
}

/// All flows.
pub struct Entries<T> {
    flows: HashMap<FlowKey, Entry<T>>,
    accounts: HashMap<Initiator, Account>,
    /// How many of the UDP flows that started here have each local port.
    udp_ports: FxHashMap<u16, usize>,
    uses: u64,
}

impl<T> Entries<T> {
    pub fn new() -> Self {
        Self { flows: HashMap::new(), accounts: HashMap::new(), udp_ports: FxHashMap::default(), uses: 0 }
    }

    pub fn len(&self) -> usize {
        self.flows.len()
    }

    pub fn count_of(&self, initiator: Initiator) -> usize {
        self.accounts.get(&initiator).map_or(0, |account| account.count)
    }

    pub fn is_udp_port_used(&self, port: u16) -> bool {
        self.udp_ports.contains_key(&port)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.flows.values().map(|entry| &entry.value)
    }

    pub fn get(&self, key: &FlowKey) -> Option<&T> {
        self.flows.get(key).map(|entry| &entry.value)
    }

    /// Returns a flow's value, and counts that as a use of the flow.
    pub fn get_for_use(&mut self, now: Time, key: &FlowKey) -> Option<&mut T> {
        let entry = self.flows.get_mut(key)?;
        if let Some(expiry) = &mut entry.expiry {
            let by_last_use = &mut self.accounts.entry(entry.initiator).or_default().by_last_use;
            by_last_use.remove(&expiry.use_number);
            self.uses += 1;
            by_last_use.insert(self.uses, *key);
            *expiry = Expiry { last_used: now, use_number: self.uses, ..*expiry };
        }
        Some(&mut entry.value)
    }

    /// Adds a flow whose key no other has.
    pub fn insert(&mut self, key: FlowKey, initiator: Initiator, value: T) {
        self.flows.insert(key, Entry { value, initiator, expiry: None });
        self.accounts.entry(initiator).or_default().count += 1;
        if has_own_udp_port(key, initiator) {
            *self.udp_ports.entry(key.local.port()).or_default() += 1;
        }
    }

    /// Lets a flow expire once it has gone unused for `timeout`, or for any longer time that it had before.
    pub fn let_expire(&mut self, now: Time, key: &FlowKey, timeout: Duration) {
        let Some(entry) = self.flows.get_mut(key) else { return };
        let expiry = entry.expiry.get_or_insert(Expiry { timeout, last_used: now, use_number: 0 });
        expiry.timeout = expiry.timeout.max(timeout);
        self.get_for_use(now, key);
    }

    pub fn remove(&mut self, key: &FlowKey) -> Option<Entry<T>> {
        let entry = self.flows.remove(key)?;
        let account = self.accounts.entry(entry.initiator).or_default();
        account.count -= 1;
        if let Some(expiry) = entry.expiry {
            account.by_last_use.remove(&expiry.use_number);
        }
        if account.count == 0 {
            self.accounts.remove(&entry.initiator);
        }
        if has_own_udp_port(*key, entry.initiator)
            && let Some(users) = self.udp_ports.remove(&key.local.port())
            && users > 1
        {
            self.udp_ports.insert(key.local.port(), users - 1);
        }
        if self.flows.len() < self.flows.capacity() / 8 {
            self.flows.shrink_to(2 * self.flows.len());
        }
        Some(entry)
    }

    /// Among the flows of `initiator` that can expire, the one that has gone unused for longest.
    pub fn idlest_of(&self, initiator: Initiator) -> Option<FlowKey> {
        self.accounts.get(&initiator)?.by_last_use.values().next().copied()
    }

    /// The same among all flows.
    pub fn idlest(&self) -> Option<FlowKey> {
        let firsts = self.accounts.values().filter_map(|account| account.by_last_use.first_key_value());
        firsts.min_by_key(|&(use_number, _)| use_number).map(|(_, key)| *key)
    }

    pub fn expired(&self, now: Time) -> Vec<FlowKey> {
        let has_expired = |expiry: Expiry| now - expiry.last_used >= expiry.timeout;
        self.flows
            .iter()
            .filter(|(_, entry)| entry.expiry.is_some_and(has_expired))
            .map(|(key, _)| *key)
            .collect()
    }
}

fn has_own_udp_port(key: FlowKey, initiator: Initiator) -> bool {
    key.protocol == Protocol::Udp && initiator == Initiator::ThisNode
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, identity, seconds, secret};

    fn key(port: u16) -> FlowKey {
        FlowKey { protocol: Protocol::Udp, local: (host(1), port).into(), remote: (host(2), 0).into() }
    }

    #[test]
    fn the_idlest_flow_is_the_one_unused_for_longest_among_those_that_can_expire() {
        let member = Initiator::Member(identity(&secret(), 2).certificate.id);
        let mut entries = Entries::new();
        for (port, initiator) in [(1, member), (2, Initiator::ThisNode), (3, member), (4, member)] {
            entries.insert(key(port), initiator, ());
            if port > 1 {
                entries.let_expire(seconds(0), &key(port), Duration::from_secs(10));
            }
        }
        entries.get_for_use(seconds(5), &key(3));
        assert_eq!(entries.idlest_of(member), Some(key(4)));
        assert_eq!(entries.idlest(), Some(key(2)));

        entries.remove(&key(2));
        assert!(!entries.is_udp_port_used(2));
        assert_eq!(entries.expired(seconds(10)), [key(4)]);
        assert_eq!(entries.count_of(member), 3);
    }
}
