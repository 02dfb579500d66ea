//! A read-only view of every member that this node knows of, whether it has been heard from or was only
//! invited.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::node::Node;
use crate::node::status::{Member, MemberPath};
use crate::trust::{Certificate, Name, PublicKey};

/// The members that the node has heard from, joined with the invited members in the state folder.
#[derive(Clone, Copy)]
pub struct KnownMembers<'a> {
    node: &'a Node,
    invited: &'a [Arc<Certificate>],
}

impl<'a> KnownMembers<'a> {
    pub fn new(node: &'a Node, invited: &'a [Arc<Certificate>]) -> Self {
        Self { node, invited }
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

    /// Returns the name of the member that has `key`, or that had it until it was revoked.
    pub fn owner_of(self, key: PublicKey) -> Option<&'a Name> {
        match self.node.revocations().find(|revocation| revocation.key == key) {
            Some(revocation) => Some(&revocation.name),
            None => self.all().find(|member| member.key == key).map(|member| member.name()),
        }
    }

    /// Returns the rows of `tunhop members`, by name, with the revoked members last.
    pub fn list(self) -> Vec<Member> {
        let mut members: Vec<_> = self.all().map(|member| self.node.status().describe(member)).collect();
        // Of some members, nothing but the revocation is left.
        let listed: BTreeSet<_> = self.all().map(|member| member.key).collect();
        for revocation in self.node.revocations().filter(|revocation| !listed.contains(&revocation.key)) {
            members.push(Member {
                name: revocation.name.to_string(),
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
