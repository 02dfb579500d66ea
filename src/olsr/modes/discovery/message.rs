//! The ROUTE message, which asks nodes to flood a reply.

use std::net::IpAddr;
use std::time::Duration;

use crate::cursor::{Cursor, Malformed};
use crate::olsr::flooding::Urgency;
use crate::olsr::modes::received::{Handling, Received};
use crate::olsr::outbox::Outbox;
use crate::olsr::wire::{Bytes, Family, Framing, Kind, Message, split_addresses};
use crate::time::Time;

/// The body of a ROUTE message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteMessage {
    /// The nodes that the originator wants routes to. A message that seeks none is a reply.
    pub sought: Vec<IpAddr>,
}

impl RouteMessage {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        Ok(Self { sought: Cursor(body).repeat(|input| input.address(family.width()))? })
    }

    /// Returns as many bodies as it takes to stay within `room` each.
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        split_addresses(&[], &self.sought, family, room)
    }

    /// Queues the message for the whole mesh. The reverse routes that it leaves last for `hold`.
    pub fn flood(&self, now: Time, hold: Duration, framing: Framing, outbox: &mut Outbox) {
        let deadline = outbox.draw_awaited_deadline(now);
        // A signature holds a second copy of the body.
        let room = if outbox.signs() { framing.room / 2 } else { framing.room };
        for body in self.emit(framing.family, room) {
            let message = outbox.originate(Kind::ROUTE, Message::FLOOD_TTL, hold, body);
            let signed = outbox.sign(message.into());
            outbox.broadcast_by(deadline, signed);
        }
    }
}

/// A ROUTE message as it concerns the node that received it.
pub struct RouteRequest {
    pub seeks_us: bool,
    /// The other nodes that it seeks.
    pub others: Vec<IpAddr>,
}

impl RouteRequest {
    pub fn read(received: &Received) -> Result<Self, Malformed> {
        let mut sought = RouteMessage::parse(Family::of(received.receiver), &received.message.body)?.sought;
        let seeks_us = sought.contains(&received.receiver);
        sought.retain(|&node| node != received.receiver);
        Ok(Self { seeks_us, others: sought })
    }

    /// Returns how `message` goes on. Each node that it seeks takes itself off the list, and the last one
    /// ends the flood.
    pub fn into_handling(self, message: &Message) -> Handling {
        if !self.seeks_us {
            return Handling::Forward(Urgency::Routine);
        }
        if self.others.is_empty() {
            return Handling::Absorb;
        }
        let rest = RouteMessage { sought: self.others };
        let body = rest.emit(Family::of(message.originator), usize::MAX).remove(0);
        Handling::ForwardInstead(Message { body, ..message.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::olsr::LinkId;
    use crate::testing::{host, message};

    fn seeking(nodes: &[usize]) -> Message {
        let body = RouteMessage { sought: nodes.iter().copied().map(host).collect() };
        message(Kind::ROUTE, host(9), &body.emit(Family::V4, 100)[0])
    }

    fn handling_at_node_1(message: &Message) -> Handling {
        let link = LinkId { local: host(1), remote: host(9) };
        let received = Received { message, link, sender: host(9), receiver: host(1), is_first_copy: true };
        RouteRequest::read(&received).unwrap().into_handling(message)
    }

    #[test]
    fn a_sought_node_takes_itself_off_the_list_and_the_last_ends_the_flood() {
        assert_eq!(handling_at_node_1(&seeking(&[])), Handling::Forward(Urgency::Routine));
        assert_eq!(handling_at_node_1(&seeking(&[2])), Handling::Forward(Urgency::Routine));
        assert_eq!(handling_at_node_1(&seeking(&[1, 2])), Handling::ForwardInstead(seeking(&[2])));
        assert_eq!(handling_at_node_1(&seeking(&[1])), Handling::Absorb);
    }
}
