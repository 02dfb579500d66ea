//! The verified items that lead into one generation of a mesh.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ed25519_dalek::VerifyingKey;

use super::item::{Heading, Kind};
use super::succession::{MAX_TICKETS, Succession};
use super::ticket::{Passage, Ticket};
use crate::cursor::Cursor;
use crate::trust::text::{self, ROTATION_ITEM};
use crate::trust::{
    Certificate, Entropy, Identity, InvalidStatement, KeyLabel, Mesh, PublicKey, Secret, Verifier,
    derive_bytes,
};

/// A member can catch up after this many rotations. Each costs a node one more HMAC for a stranger's knock.
const MAX_FORMER_GENERATIONS: usize = 8;

/// The last successions up to one generation, and that generation's tickets. It fills up item by item.
#[derive(Clone)]
pub struct Rotation {
    generation: u32,
    authority: VerifyingKey,
    /// These are oldest first, have no gaps, and end in `generation`.
    successions: VecDeque<Succession>,
    tickets: BTreeMap<PublicKey, Ticket>,
    /// The XOR of a hash of each ticket.
    ticket_tally: u64,
}

/// Making a rotation, and filling one.
impl Rotation {
    /// Returns the record of the generation of `mesh`, with no items yet.
    pub fn empty(mesh: &Mesh) -> Self {
        Self::of(mesh.generation(), *mesh.authority(), VecDeque::new())
    }

    /// Makes a secret to follow `secret`, whose generation this is, and the rotation that carries `members`
    /// over to it. There must be at most [`MAX_TICKETS`], with one certificate for each key.
    pub fn rotate(
        &self,
        secret: &Secret,
        members: &[Arc<Certificate>],
        entropy: &mut Entropy,
    ) -> (Secret, Self) {
        let new = Secret::of_generation(entropy.array(), &secret.mesh(), self.generation.saturating_add(1));
        let mesh = new.mesh();
        let mut next = self.followed_by(Succession::sign(secret, &new, members.len()));
        for member in members {
            next.add_ticket(Ticket::sign(&new, &mesh, member, entropy));
        }
        (new, next)
    }

    /// Returns the next generation's record, if `item` is a succession from this generation's authority.
    pub fn successor(&self, item: &[u8]) -> Result<Option<Self>, InvalidStatement> {
        let Heading { kind, generation } = Heading::parse(&mut Cursor(item))?;
        if kind != Kind::Succession || generation.checked_sub(1) != Some(self.generation) {
            return Ok(None);
        }
        let succession = Succession::verify_if(item, |succession| succession.from == self.authority)?;
        Ok(succession.map(|succession| self.followed_by(succession)))
    }

    /// Returns the record of the last generation that `items` lead to from this one, in
    /// whatever order they are.
    pub fn successor_in(&self, items: &[Vec<u8>]) -> Result<Option<Self>, InvalidStatement> {
        let step = |from: &Self| items.iter().find_map(|item| from.successor(item).ok()?);
        let Some(mut last) = std::iter::successors(step(self), step).last() else { return Ok(None) };
        items.iter().try_for_each(|item| last.insert(item).map(drop))?;
        Ok(Some(last))
    }

    /// Stores `item` if it is one that this record lacks, and returns whether it was.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, InvalidStatement> {
        let Heading { kind, generation } = Heading::parse(&mut Cursor(item))?;
        match kind {
            Kind::Succession => self.insert_succession(generation, item),
            Kind::Ticket if generation != self.generation || self.is_full() => Ok(false),
            Kind::Ticket if self.tickets.contains_key(&Ticket::key_in(item)?) => Ok(false),
            Kind::Ticket => {
                self.add_ticket(Ticket::verify(&self.authority, item)?);
                Ok(true)
            }
        }
    }

    /// Decodes the items whose words are in `text`, as [`Self::to_text`] writes them.
    pub fn items_in(text: &str) -> Option<Vec<Vec<u8>>> {
        text::decode_each(ROTATION_ITEM, text).into_iter().map(|word| Some(word.ok()?.to_vec())).collect()
    }

    /// Signs any content as a succession from `old` to `new`, and as a ticket, as a hostile holder could.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn sign_anything(old: &Secret, new: &Secret, content: &[u8]) -> [Vec<u8>; 2] {
        let sign = |secret: &Secret, bytes| {
            crate::trust::key::sign(&secret.authority(), super::item::CONTEXT, bytes)
        };
        let ticket = sign(new, content.into());
        [sign(old, ticket.clone()), ticket]
    }

    fn of(generation: u32, authority: VerifyingKey, successions: VecDeque<Succession>) -> Self {
        Self { generation, authority, successions, tickets: BTreeMap::new(), ticket_tally: 0 }
    }

    fn followed_by(&self, succession: Succession) -> Self {
        let mut next = Self::of(succession.generation, succession.to, self.successions.clone());
        next.successions.push_back(succession);
        if next.successions.len() > MAX_FORMER_GENERATIONS {
            next.successions.pop_front();
        }
        next
    }

    /// Takes the succession that comes just before those that are here.
    fn insert_succession(&mut self, generation: u32, item: &[u8]) -> Result<bool, InvalidStatement> {
        let wanted = self.generation - self.successions.len() as u32;
        if generation != wanted || self.successions.len() == MAX_FORMER_GENERATIONS {
            return Ok(false);
        }
        let authority = self.successions.front().map_or(self.authority, |oldest| oldest.from);
        let succession = Succession::verify_if(item, |succession| succession.to == authority)?;
        Ok(succession.map(|succession| self.successions.push_front(succession)).is_some())
    }

    fn add_ticket(&mut self, ticket: Ticket) {
        self.ticket_tally ^= hash(ticket.encoded());
        self.tickets.insert(ticket.certificate.key, ticket);
    }

    fn is_full(&self) -> bool {
        self.tickets.len() >= self.successions.back().map_or(MAX_TICKETS, |newest| newest.tickets)
    }
}

/// What a rotation says.
impl Rotation {
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Whether every ticket is here, so that whoever has none was left out.
    pub fn is_complete(&self) -> bool {
        self.generation == 0 || !self.successions.is_empty() && self.is_full()
    }

    /// Whether the succession is here, and tells of tickets that are not.
    pub fn lacks_tickets(&self) -> bool {
        !self.successions.is_empty() && !self.is_full()
    }

    /// Whether both lead to the same authority.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.authority == other.authority
    }

    /// Returns a digest that is equal at two nodes that hold the same items. It is zero if there are none.
    pub fn tally(&self) -> u64 {
        self.successions().fold(self.ticket_tally, |tally, item| tally ^ hash(item))
    }

    /// Returns the encoded successions, oldest first.
    pub fn successions(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.successions.iter().map(Succession::encoded)
    }

    pub fn tickets(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.tickets.values().map(Ticket::encoded)
    }

    /// Returns every item, in an order in which [`Self::insert`] takes them all.
    pub fn items(&self) -> impl Iterator<Item = &[u8]> {
        self.successions().rev().chain(self.tickets())
    }

    /// Returns a word for each item, each on a line.
    pub fn to_text(&self) -> String {
        self.items().map(|item| format!("{}\n", *text::encode(ROTATION_ITEM, item))).collect()
    }

    /// Returns the members whose keys have `label`, each with its encoded ticket.
    pub fn tickets_for(&self, label: KeyLabel) -> impl Iterator<Item = (&Certificate, &[u8])> {
        let from_label = self.tickets.range(PublicKey::lowest_with(label)..);
        let with_label = from_label.take_while(move |(key, _)| key.label() == label);
        with_label.map(|(_, ticket)| (&*ticket.certificate, ticket.encoded()))
    }

    /// Returns the new certificates of the members that it carries over.
    pub fn members(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        self.tickets.values().map(|ticket| &ticket.certificate)
    }

    pub fn member(&self, key: PublicKey) -> Option<&Arc<Certificate>> {
        self.tickets.get(&key).map(|ticket| &ticket.certificate)
    }

    /// Returns the certificate that stands for `member` in this generation, unless it was left out.
    pub fn carried<'a>(&'a self, member: &'a Arc<Certificate>) -> Option<&'a Arc<Certificate>> {
        if member.issuer() == self.authority.as_bytes() {
            return Some(member);
        }
        self.member(member.key).filter(|reissued| reissued.is_alike(member))
    }

    /// Puts its new certificate in place of `member`. Returns `false` if it is known to be left out.
    pub fn carry(&self, member: &mut Arc<Certificate>) -> bool {
        let Some(reissued) = self.carried(member).cloned() else { return !self.is_complete() };
        *member = reissued;
        true
    }

    /// Opens the ticket of `own`, if it has one.
    pub fn passage(&self, own: &Identity) -> Option<Passage> {
        self.tickets.get(&own.certificate.key)?.open(&self.authority, own)
    }

    /// Returns the keys of this generation, which are `mesh`, and then those of each earlier
    /// one, newest first.
    pub fn generations(&self, mesh: &Mesh) -> Vec<Mesh> {
        let mut meshes = vec![mesh.clone()];
        for succession in self.successions.iter().rev() {
            meshes.push(succession.former_mesh(&meshes[meshes.len() - 1]));
        }
        meshes
    }
}

impl Verifier for Rotation {
    /// A certificate of an earlier generation counts if a ticket says the same, and is replaced
    /// by that ticket's. So the old authority's signature is worth nothing, and yet a member
    /// that is late keeps its routes.
    fn verify(&self, certificate: &[u8]) -> Result<Certificate, InvalidStatement> {
        Certificate::verify(&self.authority, certificate).or_else(|fault| {
            let presented = Certificate::parse_unverified([0; 32], certificate).map_err(|_| fault)?;
            let reissued = self.member(presented.key).filter(|reissued| reissued.is_alike(&presented));
            reissued.map(|reissued| Certificate::clone(reissued)).ok_or(fault)
        })
    }
}

fn hash(item: &[u8]) -> u64 {
    u64::from_be_bytes(derive_bytes(b"tunhop 1 tally", item))
}
