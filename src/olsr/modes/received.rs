//! A flooded message as a mode sees it, and the mode's verdict on it.

use std::net::IpAddr;

use crate::olsr::bases::LinkId;
use crate::olsr::flooding::Urgency;
use crate::olsr::wire::Message;

/// One copy of another node's message.
pub struct Received<'a> {
    pub message: &'a Message,
    /// The link that the copy came over.
    pub link: LinkId,
    /// The main address of the symmetric neighbour that sent the copy.
    pub sender: IpAddr,
    /// This node's main address.
    pub receiver: IpAddr,
    /// Whether the message is not in the Duplicate Set yet.
    pub is_first_copy: bool,
}

/// What the router does with a message once the mode has seen it. Forwarding always follows the default
/// algorithm (section 3.4.1), so only an MPR relays, and only once.
#[derive(Debug, PartialEq, Eq)]
pub enum Handling {
    /// The router processes the message and forwards it, as section 3.4 says.
    Default,
    /// The router only forwards the message.
    Forward(Urgency),
    /// The router forwards this changed copy in its place.
    ForwardInstead(Message),
    /// The router records the message as seen, and the flood ends here.
    Absorb,
    /// The router acts as if this copy had not arrived.
    Ignore,
}
