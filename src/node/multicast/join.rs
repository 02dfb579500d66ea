//! The message by which a node asks a neighbour for streams. docs/protocol.md has its format.

use std::net::Ipv4Addr;

use super::listener_set::ListenerSet;
use crate::cursor::{Cursor, Malformed, address_size, put_address};
use crate::forward::multicast::Stream;
use crate::trust::NodeId;

/// This many joins for IPv6 groups make a message of under 1 kB.
const MAX_JOINS_PER_MESSAGE: usize = 25;

/// A node's request for one stream. It replaces that node's earlier request for the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Join {
    pub stream: Stream,
    /// The listeners that the node is, or leads to. With none it is a prune.
    pub listeners: ListenerSet,
}

impl Join {
    pub fn parse_all(message: &[u8]) -> Result<Vec<Self>, Malformed> {
        Cursor(message).repeat(|input| {
            let source = NodeId(Ipv4Addr::from(input.array()?));
            let width = input.u8()?;
            let group = input.address(width.into())?;
            let listeners = ListenerSet(u128::from_be_bytes(input.array()?));
            Ok(Self { stream: Stream { source, group }, listeners })
        })
    }

    /// Returns as many messages as `joins` take.
    pub fn emit_all(joins: &[Self]) -> impl Iterator<Item = Vec<u8>> {
        joins.chunks(MAX_JOINS_PER_MESSAGE).map(|joins| {
            let mut message = Vec::new();
            for Self { stream, listeners } in joins {
                message.extend(stream.source.0.octets());
                message.push(address_size(stream.group));
                put_address(&mut message, stream.group);
                message.extend(listeners.0.to_be_bytes());
            }
            message
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_of_the_manual() {
        let stream = Stream { source: NodeId([10, 44, 0, 1].into()), group: [239, 1, 2, 3].into() };
        let join = Join { stream, listeners: ListenerSet::of_rank(8) | ListenerSet::of_rank(129) };
        let bytes = [&[10, 44, 0, 1, 4, 239, 1, 2, 3][..], &[0; 14], &[1, 2]].concat();
        assert_eq!(Vec::from_iter(Join::emit_all(&[join])), [&bytes[..]]);
        assert_eq!(Join::parse_all(&bytes), Ok(vec![join]));
        assert_eq!(Join::parse_all(&bytes[..10]), Err(Malformed));
    }
}
