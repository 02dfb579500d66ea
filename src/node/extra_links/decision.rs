//! Why an extra link is dialled or dropped, and how the debug log says so.

use tracing::debug;

use crate::trust::NodeId;

/// The place that a member fills among this node's extra links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It is one of the next two on the ring of all members.
    Successor,
    /// It is one of the next two on the ring of this LAN's members.
    LanSuccessor,
    /// It is the one pseudorandom link across the ring.
    Chord,
}

/// Why this node does not dial a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    NotNeeded,
    NoAnswer,
    NoEndpoint,
    RateLimited,
    Expelled,
}

/// Whether this node wants an extra link to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Dial(Role),
    Drop(Rejection),
}

/// A member that has joined or left the extra links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub member: NodeId,
    pub decision: Decision,
}

impl Change {
    /// Writes the change to the debug log. `name_of` is called only if that is on.
    pub fn log(self, name_of: impl Fn(NodeId) -> String) {
        match self.decision {
            Decision::Dial(role) => {
                debug!(peer = %name_of(self.member), reason = why_dialled(role), "extra link dialled")
            }
            Decision::Drop(rejection) => {
                debug!(peer = %name_of(self.member), reason = why_dropped(rejection), "extra link dropped")
            }
        }
    }
}

fn why_dialled(role: Role) -> &'static str {
    match role {
        Role::Successor => "it is a successor on the ring of members",
        Role::LanSuccessor => "it is a successor on the ring of this LAN",
        Role::Chord => "it is the chord across the ring",
    }
}

fn why_dropped(rejection: Rejection) -> &'static str {
    match rejection {
        Rejection::NotNeeded => "other members fill its place",
        Rejection::NoAnswer => "it did not answer",
        Rejection::NoEndpoint => "it has no usable endpoint",
        Rejection::RateLimited => "too many members were dialled lately",
        Rejection::Expelled => "it has been revoked, or left out of a rotation",
    }
}
