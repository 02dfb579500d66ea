//! What a node tells its neighbours of the election: its head, in a block of the HELLO, and the rest in the
//! Ballot message that follows each HELLO.

use std::net::IpAddr;

use crate::cursor::{Cursor, Malformed, put_address};
use crate::olsr::wire::{Bytes, Family, Hello, LinkBlock, LinkCode, split_addresses};

/// The link code of the block that names the sender's head. It is neighbour type 3 with UNSPEC_LINK, which a
/// node in another mode discards (section 6.1.1).
const HEAD_LINK_CODE: LinkCode = LinkCode(12);
/// The size of that block in an IPv4 network: its header and one address.
pub const HEAD_BLOCK_SIZE: usize = 8;
/// The flag of a ballot that continues the one before. The flags are the first byte of the body.
const FLAG_CONTINUATION: u8 = 1;

/// Returns the block with which a HELLO names `head`.
pub fn head_block(head: IpAddr) -> LinkBlock {
    LinkBlock { code: HEAD_LINK_CODE, addresses: vec![head] }
}

/// Returns the head of the node that sent `hello`.
pub fn head_named_in(hello: &Hello) -> Option<IpAddr> {
    hello.blocks.iter().find(|block| block.code == HEAD_LINK_CODE)?.addresses.first().copied()
}

/// How a node came by its head, from the best way to the worst. A node joins through a neighbour whose kind
/// is no worse than its own, so no chain of joins leads back to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JoinKind {
    /// The head is the one that Max-Min chose, and it is reached within the cluster.
    Elected = 0,
    /// Max-Min's choice is out of reach, so the node has joined a neighbour's cluster.
    Adopted = 1,
    /// No cluster is near enough. The node is its own head, and takes no members.
    Alone = 2,
}

impl JoinKind {
    fn parse(number: u8) -> Result<Self, Malformed> {
        [Self::Elected, Self::Adopted, Self::Alone].get(usize::from(number)).copied().ok_or(Malformed)
    }
}

/// The body of a Ballot message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ballot {
    pub join_kind: JoinKind,
    /// The hops to the head, within the cluster.
    pub depth: u8,
    /// The winner of each of Max-Min's rounds.
    pub winners: Vec<IpAddr>,
    /// The symmetric neighbours that have the same head.
    pub cluster_peers: Vec<IpAddr>,
    /// Whether these cluster peers add to those of the message before.
    pub is_continuation: bool,
}

impl Ballot {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let [flags, join_kind, depth, rounds] = input.array()?;
        Ok(Self {
            join_kind: JoinKind::parse(join_kind)?,
            depth,
            winners: (0..rounds).map(|_| input.address(family.width())).collect::<Result<_, _>>()?,
            cluster_peers: input.repeat(|input| input.address(family.width()))?,
            is_continuation: flags & FLAG_CONTINUATION != 0,
        })
    }

    /// Returns as many bodies as it takes to stay within `room` each. All but the first are continuations.
    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let mut header = vec![0, self.join_kind as u8, self.depth, self.winners.len() as u8];
        for &winner in &self.winners {
            put_address(&mut header, winner);
        }
        let mut bodies = split_addresses(&header, &self.cluster_peers, family, room);
        for body in &mut bodies[1..] {
            *body = [&[FLAG_CONTINUATION], &body[1..]].concat().into();
        }
        bodies
    }
}
