//! The events and datagrams that a node puts out.

use std::net::IpAddr;
use std::sync::Arc;

use super::inquiry::Answer;
use super::members::AddressConflict;
use crate::overlay::{Endpoint, LinkDownReason, Milestone, Purpose};
use crate::trust::{Certificate, Revocation};

/// Something that the node's owner may want to log, store or act on.
pub enum Event {
    /// A link to this member has come up, at this endpoint.
    LinkUp(Arc<Certificate>, Endpoint),
    /// The link to this member now uses another endpoint.
    LinkMoved(Arc<Certificate>, Endpoint),
    /// The link to this member has gone down.
    LinkDown(Arc<Certificate>, LinkDownReason),
    /// Another running node has one of this node's addresses.
    AddressConflict(AddressConflict),
    /// Two other members have the same address. The first is a neighbour, and the second was refused a link.
    ConflictBetweenOthers([Arc<Certificate>; 2]),
    /// An invited member's node info has arrived or changed.
    Invited(Arc<Certificate>),
    /// The node has applied a revocation that it did not have before.
    Revoked(Revocation),
    /// A move of the mesh to a new secret has come this far.
    Rotation(Milestone),
    /// A member has been refused for the first time, because it cannot sign its routing messages.
    ShutOut(Arc<Certificate>),
    /// The inquiry with this number has ended. The answer is `None` if it did not come in time.
    Answer(u32, Option<Answer>),
    /// A member's routing mode or metric does not work with this node's. The text explains it to the user.
    Mismatch(String),
    /// A direct path from behind a NAT has failed, so it is worth asking the NAT for a port mapping.
    PortMappingWanted,
    /// An OLSR packet was sent or received, which a capture may show. `to` is `None` for a broadcast.
    Olsr { from: IpAddr, to: Option<IpAddr>, packet: Vec<u8> },
}

/// A handshake or control frame to send on the underlay.
pub struct Datagram {
    pub to: Endpoint,
    pub frame: Vec<u8>,
    pub purpose: Purpose,
}
