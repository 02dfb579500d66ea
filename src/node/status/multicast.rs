//! Describes a node's part in multicast.

use super::types::{MulticastStatus, StreamStatus};
use crate::node::multicast::{MeshView, Multicast};
use crate::node::table::Roster;
use crate::trust::NodeId;

pub fn describe(multicast: &Multicast, mesh: MeshView, roster: Roster) -> MulticastStatus {
    let group_table = mesh.group_table();
    let is_reachable = |id: &NodeId| mesh.is_reachable(*id);
    let name = |id| roster.name(id);
    let streams = multicast.streams().map(|(stream, parent, listeners)| StreamStatus {
        source: name(stream.source),
        group: stream.group,
        from: parent.map(name),
        to: multicast.plan().children_of(stream).iter().copied().map(name).collect(),
        listeners: listeners.count(),
        missing: match parent {
            None => group_table.missing_from(stream, listeners).filter(is_reachable).map(name).collect(),
            Some(_) => Vec::new(),
        },
    });
    MulticastStatus {
        enabled: multicast.joined().is_some(),
        members: group_table.members.iter().copied().filter(is_reachable).count(),
        groups: multicast.joined().into_iter().flatten().copied().collect(),
        streams: streams.collect(),
    }
}
