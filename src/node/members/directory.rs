//! The directory of members, which holds the last valid node info of each.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::conflicts::always_loses_to;
use super::node_info::NodeInfo;
use crate::olsr::wire::Bytes;
use crate::trust::{Certificate, Mesh, NodeId, PublicKey};

/// The verified node infos of the other members. A member is listed for as long as OLSR holds its node info.
#[derive(Default)]
pub struct Directory {
    entries: BTreeMap<NodeId, Entry>,
}

impl Directory {
    /// Catches up with the node infos that the router holds, each given with its originator.
    ///
    /// Returns the ids of the members whose node infos are new, in order.
    pub fn update<'a>(
        &mut self,
        mesh: &Mesh,
        node_infos: impl Iterator<Item = (IpAddr, &'a Bytes)>,
        is_revoked: impl Fn(&Certificate) -> bool,
    ) -> Vec<NodeId> {
        let mut previous = std::mem::take(&mut self.entries);
        let mut updated = Vec::new();
        for (originator, bytes) in node_infos {
            let Some(id) = NodeId::from_address(originator) else { continue };
            let mut entry = previous.remove(&id).unwrap_or_default();
            entry.accepted.take_if(|info| is_revoked(info.certificate()));
            if let Some(info) = entry.parse_if_changed(mesh, bytes)
                && info.certificate().id == id
                && !is_revoked(info.certificate())
            {
                if entry.has_better_right_than(info.certificate()) {
                    entry.conflict_loser = Some(info.certificate().key);
                } else {
                    entry.accepted = Some(info);
                    updated.push(id);
                }
            }
            self.entries.insert(id, entry);
        }
        updated.sort_unstable();
        updated
    }

    /// Returns every member's node info, in the order of their ids.
    pub fn members(&self) -> impl Iterator<Item = &NodeInfo> {
        self.entries.values().filter_map(|entry| entry.accepted.as_ref())
    }

    pub fn get(&self, id: NodeId) -> Option<&NodeInfo> {
        self.entries.get(&id)?.accepted.as_ref()
    }

    /// Returns the members that have `key`. There are several if a state folder was copied.
    pub fn ids_with_key(&self, key: PublicKey) -> impl Iterator<Item = NodeId> {
        let certificates = self.members().map(NodeInfo::certificate);
        certificates.filter(move |member| member.key == key).map(|member| member.id)
    }

    /// Returns the keys of the invited members that have claimed an id to which another has the better right.
    pub fn address_conflict_losers(&self) -> impl Iterator<Item = PublicKey> {
        self.entries.values().filter_map(|entry| entry.conflict_loser)
    }
}

/// What has been flooded under one id.
#[derive(Default)]
struct Entry {
    /// The last node info as it came, valid or not.
    last_bytes: Bytes,
    /// The last node info that was valid. A bad one does not replace it, since any member can flood one in
    /// another's name.
    accepted: Option<NodeInfo>,
    /// The key of an invited member that has claimed this id too, and has less right to it.
    conflict_loser: Option<PublicKey>,
}

impl Entry {
    /// Returns the node info in `bytes`, unless they are invalid or the same as last time.
    fn parse_if_changed(&mut self, mesh: &Mesh, bytes: &Bytes) -> Option<NodeInfo> {
        if self.last_bytes == *bytes {
            return None;
        }
        self.last_bytes = bytes.clone();
        NodeInfo::parse(mesh, bytes, self.accepted.as_ref()).ok()
    }

    fn has_better_right_than(&self, claimant: &Certificate) -> bool {
        self.accepted.as_ref().is_some_and(|holder| always_loses_to(claimant, holder.certificate()))
    }
}
