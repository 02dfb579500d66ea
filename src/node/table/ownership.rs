//! Decides which member owns each address and name. Every node ranks the members alike, so all reach the same
//! result.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::forward::AddressBook;
use crate::node::members::always_loses_to;
use crate::trust::{AddressClaim, Certificate, NodeId};

/// The certificates of some members, by their ids.
pub type Certificates<'a> = BTreeMap<NodeId, &'a Arc<Certificate>>;

/// The address claims of some members, in the order of their priority in a conflict.
pub struct Ranking<'a> {
    claims: Vec<&'a AddressClaim>,
}

impl<'a> Ranking<'a> {
    pub fn new(mut claims: Vec<&'a AddressClaim>) -> Self {
        claims.sort_by_key(|claim| claim.rank());
        Self { claims }
    }

    /// Enters each address in the book under the first member that claims it.
    ///
    /// An invited member that claims the address of a member with a better right loses all of its addresses.
    /// Returns the other members.
    pub fn assign_addresses(&self, book: &mut AddressBook) -> Certificates<'a> {
        let mut admitted = Certificates::new();
        for member in self.certificates() {
            let has_lost_conflict = member
                .addresses()
                .filter_map(|address| admitted.get(book.members.get(&address)?))
                .any(|holder| always_loses_to(member, holder));
            if has_lost_conflict {
                book.address_conflict_losers.push(member.key);
            } else {
                assign_free_addresses(book, member);
                admitted.insert(member.id, member);
            }
        }
        admitted
    }

    /// Reorders the holders of the secret so that the one that started last comes first.
    ///
    /// With routes on demand nobody knows who is still there, and the older holder of a name is the likelier
    /// to be gone.
    pub fn prefer_newest_secret_holders(&mut self) {
        // Invited members rank after all holders of the secret.
        let secret_holders = self.claims.partition_point(|claim| !claim.certificate.is_invited());
        self.claims[..secret_holders].sort_by_key(|claim| Reverse((claim.started, claim.boot)));
    }

    /// Enters each name in the book under the first member that has it, and lists the others as losers.
    pub fn assign_names(&self, book: &mut AddressBook) {
        for member in self.certificates() {
            let name = member.name().as_str().to_ascii_lowercase();
            let holder = book.names.entry(name).or_insert_with(|| member.clone());
            if holder.id != member.id {
                book.name_conflict_losers.push(member.id);
            }
        }
    }

    fn certificates(&self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.claims.iter().map(|claim| &claim.certificate)
    }
}

/// Enters those of a member's addresses that the book does not have yet.
pub fn assign_free_addresses(book: &mut AddressBook, member: &Certificate) {
    for address in member.addresses() {
        book.members.entry(address).or_insert(member.id);
    }
}
