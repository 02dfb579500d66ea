//! The message that elects clusterheads. It follows each HELLO, which names the head itself.

use std::net::IpAddr;

use super::bodies::split;
use super::{Bytes, Family};
use crate::cursor::{Cursor, Malformed, put_address};

/// How a node came by its head. Each may rest only on a neighbour's that is no weaker, so none rests on itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Footing {
    /// It is the head that Max-Min chose, and is reached within the cluster.
    Elected = 0,
    /// Max-Min's choice is out of reach, so it joined a neighbour's cluster.
    Adopted = 1,
    /// No cluster is near enough. The node is its own head, and takes no members.
    Alone = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ballot {
    pub footing: Footing,
    /// Hops to the head, within the cluster.
    pub depth: u8,
    /// The winner of each of Max-Min's rounds.
    pub winners: Vec<IpAddr>,
    /// The symmetric neighbours that have the same head.
    pub fellows: Vec<IpAddr>,
    /// These fellows add to those of the message before.
    pub is_continuation: bool,
}

impl Ballot {
    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let [flags, footing, depth, rounds] = input.array()?;
        let footings = [Footing::Elected, Footing::Adopted, Footing::Alone];
        Ok(Self {
            footing: *footings.get(usize::from(footing)).ok_or(Malformed)?,
            depth,
            winners: (0..rounds).map(|_| input.address(family.width())).collect::<Result<_, _>>()?,
            fellows: input.repeat(|input| input.address(family.width()))?,
            is_continuation: flags & 1 != 0,
        })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let mut header = vec![0, self.footing as u8, self.depth, self.winners.len() as u8];
        self.winners.iter().for_each(|&winner| put_address(&mut header, winner));
        let mut bodies = split(&header, self.fellows.as_chunks::<1>().0, family, room);
        bodies[1..].iter_mut().for_each(|body| *body = [&[1], &body[1..]].concat().into());
        bodies
    }
}
