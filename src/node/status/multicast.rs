//! Describes a node's part in multicast.

use super::types::{MulticastStatus, StreamStatus};
use crate::node::multicast::{MeshView, Multicast};
use crate::node::table::Roster;
use crate::trust::NodeId;

pub fn describe(multicast: &Multicast, mesh: MeshView, roster: Roster) -> MulticastStatus {
    let group_table = mesh.group_table();
    let is_reachable = |id: &&NodeId| mesh.is_reachable(**id);
    let streams = multicast.streams().map(|(stream, parent, listeners)| StreamStatus {
        source: roster.name(stream.source),
        group: stream.group,
        from: parent.map(|id| roster.name(id)),
        to: multicast.plan().children_of(stream).iter().map(|&id| roster.name(id)).collect(),
        listeners,
        listeners_in_mesh: group_table.listeners_of(stream.group).iter().filter(is_reachable).count(),
    });
    MulticastStatus {
        enabled: multicast.joined().is_some(),
        members: group_table.members.iter().filter(is_reachable).count(),
        groups: multicast.joined().into_iter().flatten().copied().collect(),
        streams: streams.collect(),
    }
}
