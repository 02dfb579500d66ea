//! A read-only view of every member that this node knows of, whether it has been heard from, has left, or was
//! only invited.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::last_seen::LastSeen;
use super::register::Register;
use crate::node::Node;
use crate::node::status::{Member, MemberPath, Named};
use crate::trust::{Certificate, MESH_DOMAIN_SUFFIX, NodeId, PublicKey};

/// The members that the node has heard from, joined with the invited members in the state folder.
#[derive(Clone, Copy)]
pub struct KnownMembers<'a> {
    node: &'a Node,
    invited: &'a [Arc<Certificate>],
    last_seen: &'a LastSeen,
}

impl<'a> KnownMembers<'a> {
    pub fn new(node: &'a Node, invited: &'a [Arc<Certificate>], last_seen: &'a LastSeen) -> Self {
        Self { node, invited, last_seen }
    }

    /// Returns every member's certificate, revoked ones included.
    pub fn all(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        let heard: BTreeSet<_> = self.node.status().known_members().map(|member| member.key).collect();
        let only_invited = self.invited.iter().filter(move |member| !heard.contains(&member.key));
        self.node.status().known_members().chain(only_invited)
    }

    pub fn unrevoked(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.all().filter(move |member| !self.node.is_revoked(member))
    }

    /// Returns the members that are not among [`Self::all`], since the mesh no longer tells of them or this
    /// node shuts them out.
    pub fn departed(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        let known: BTreeSet<_> = self.all().map(|member| member.key).collect();
        let shut_out = self.node.status().shut_out().members();
        let never_seen = shut_out.filter(move |member| self.last_seen.time_of(member).is_none());
        let others = self.last_seen.members().chain(never_seen);
        others.filter(move |member| !known.contains(&member.key) && !self.node.is_revoked(member))
    }

    /// Returns the member that a name or an address leads to, which may be away, or else the gateway to that
    /// address.
    pub fn find(self, text: &str) -> Result<(NodeId, Named), String> {
        let status = self.node.status();
        if let Some(id) = status.find(text) {
            return Ok((id, status.named(id)));
        }
        let label = text.trim_end_matches('.').trim_end_matches(MESH_DOMAIN_SUFFIX);
        let is_meant = |member: &&Arc<Certificate>| {
            member.name().is(label) || member.addresses().any(|address| text.parse() == Ok(address))
        };
        if let Some(member) = self.unrevoked().chain(self.departed()).find(is_meant) {
            return Ok((
                member.id,
                Named { name: member.name().to_string(), address: member.shown_address() },
            ));
        }
        if self.node.revocations().any(|revocation| revocation.name.is(label)) {
            return Err(format!("{label} has been revoked; `tunhop invite {label}` lets it in again"));
        }
        Err(format!("no member or gateway is known as {text}; see `tunhop members`"))
    }

    /// Returns a register of the members that the mesh tells of, and of the invitations on record here. Those
    /// include renewals that have yet to reach their members.
    pub fn register(self) -> Register<'a> {
        Register::new(self.node.status().known_members().chain(self.invited), self.node.revocations())
    }

    /// Returns a register that also has the members that have departed.
    pub fn full_register(self) -> Register<'a> {
        Register::new(self.all().chain(self.departed()), self.node.revocations())
    }

    /// Returns a register of every member that there is any trace of, the most recent trace first.
    pub fn widest_register(self) -> Register<'a> {
        let status = self.node.status();
        let seen = Vec::from_iter(status.known_members().chain(self.last_seen.members()));
        // A container that is made anew has its old name and a new key.
        let is_replaced = |member: &Certificate| {
            !member.is_invited() && seen.iter().any(|other| other.name().is(member.name().as_str()))
        };
        let carried =
            Vec::from_iter(self.node.rotations().current().members().filter(|member| !is_replaced(member)));
        let others = status.shut_out().members().chain(self.invited).chain(carried);
        Register::new(seen.into_iter().chain(others), self.node.revocations())
    }

    /// Returns the rows of `tunhop members`, by name, with the revoked members last.
    pub fn list(self) -> Vec<Member> {
        let status = self.node.status();
        let mut offers = status.offers();
        let mut describe = |member: &Arc<Certificate>| {
            let row = status.describe(member);
            let offers = row.reachable.then(|| offers.remove(&member.id)).flatten().unwrap_or_default();
            (member.key, Member { last_seen: self.last_seen.time_of(member), offers, ..row })
        };
        let rows: Vec<_> = self.all().chain(self.departed()).map(&mut describe).collect();
        // The mesh tells of a member's former addresses for a while after it has changed them.
        let reachable: BTreeSet<_> =
            rows.iter().filter(|(_, row)| row.reachable).map(|&(key, _)| key).collect();
        let is_current = |(key, row): &(PublicKey, Member)| row.reachable || !reachable.contains(key);
        let mut members: Vec<_> = rows.into_iter().filter(is_current).map(|(_, row)| row).collect();
        // Of some members, nothing but the revocation is left.
        let listed: BTreeSet<_> = self.all().map(|member| member.key).collect();
        for revocation in self.node.revocations().filter(|revocation| !listed.contains(&revocation.key)) {
            members.push(Member {
                name: revocation.name.to_string(),
                key: Some(revocation.key.to_string()),
                invited: true,
                revoked: true,
                path: MemberPath::None,
                ..Member::default()
            });
        }
        members.sort_by_key(|member| (member.revoked, member.name.to_lowercase()));
        members
    }
}
