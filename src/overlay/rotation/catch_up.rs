//! Hands its ticket to a member that has missed a rotation, and so can complete no handshake.
//!
//! ```text
//! behind              ahead
//! Knock or beacon ->               or the node that is ahead has knocked in vain
//!                 <-  Notice       a cookie
//! Request         ->               the cookie, and the label of the member's key
//!                 <-  Item, ...    each succession that it has missed, and its ticket
//! ```
//! All of it is under the keys of the generation that the member is still in, which those who were left out
//! have too. So the node that is ahead keeps no state, does no public-key operation, and shows no certificate
//! of its own.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tracing::debug;
use zeroize::Zeroizing;

use crate::cursor::Cursor;
use crate::overlay::frame::Kind;
use crate::overlay::handshake::{Cookie, CookieKey, Envelope, Gates, Incoming, host_of, knock};
use crate::overlay::outbox::Outbox;
use crate::overlay::revocations::RevocationList;
use crate::overlay::shared_cipher::SharedCipher;
use crate::overlay::{DropReason, Endpoint, KeyIndex, Via};
use crate::time::Time;
use crate::trust::{BootId, Entropy, Identity, KeyLabel, Mesh, Rotation, derive, derive_bytes};

// A body's first byte is its step.
const NOTICE: u8 = 1;
const REQUEST: u8 = 2;
const ITEM: u8 = 3;

/// In one second, a node sends or verifies at most this many items for one address, and does so for at most
/// this many addresses.
const ITEMS_PER_ADDRESS: usize = 64;
const MAX_ADDRESSES: usize = 64;
/// A request gets at most this many tickets, however many keys have its label.
const TICKETS_PER_LABEL: usize = 4;

/// The tickets that this node hands out.
#[derive(Clone, Copy)]
pub struct Tickets<'a> {
    pub rotation: &'a Rotation,
    pub revocations: &'a RevocationList,
}

impl<'a> Tickets<'a> {
    /// A member that has been revoked since the rotation must not get the mesh key after all.
    fn with_label(self, label: KeyLabel) -> Result<Vec<&'a [u8]>, DropReason> {
        let unrevoked =
            self.rotation.tickets_for(label).filter(|(member, _)| self.revocations.of(member).is_none());
        let tickets = Vec::from_iter(unrevoked.map(|(_, ticket)| ticket).take(TICKETS_PER_LABEL));
        if tickets.is_empty() { Err(DropReason::Stranger) } else { Ok(tickets) }
    }
}

pub struct CatchUp {
    /// The keys of this node's generation, and then those of the earlier ones.
    generations: Vec<Mesh>,
    gates: Gates,
    cookie_key: CookieKey,
    /// The key from which the index of each request is derived.
    index_key: Zeroizing<[u8; 32]>,
    items_this_second: BTreeMap<IpAddr, usize>,
}

impl CatchUp {
    pub fn new(own: &Identity, boot: BootId) -> Self {
        let seed = derive(own.key.private(), &[&b"tunhop 1 catch-up"[..], &boot.0].concat());
        let generations = vec![own.mesh.clone()];
        Self {
            gates: Gates::new(&generations),
            generations,
            cookie_key: CookieKey::new(&mut Entropy::new(*seed)),
            index_key: derive(&*seed, b"index"),
            items_this_second: BTreeMap::new(),
        }
    }

    pub fn generations(&self) -> &[Mesh] {
        &self.generations
    }

    pub fn set_generations(&mut self, generations: Vec<Mesh>) {
        self.gates = Gates::new(&generations);
        self.generations = generations;
    }

    pub fn gates(&self) -> &Gates {
        &self.gates
    }

    pub fn begin_second(&mut self) {
        self.items_this_second.clear();
    }

    /// Tells whoever listens at `to`, if it is `behind` by this many rotations, that it can ask
    /// for its ticket.
    pub fn send_notice(&self, now: Time, behind: usize, to: Endpoint, outbox: &mut Outbox) {
        // The padding makes a notice as long as a request, so that neither amplifies.
        let fields = [&self.cookie_key.issue(now, to, KeyIndex::UNKNOWN)[..], &KeyLabel::default()].concat();
        self.send(behind, to, KeyIndex::UNKNOWN, NOTICE, &fields, outbox);
    }

    /// Handles a knock or a catch-up frame from a node that is `behind` by this many rotations.
    pub fn handle_straggler(
        &mut self,
        now: Time,
        behind: usize,
        incoming: &Incoming,
        tickets: Tickets,
        outbox: &mut Outbox,
    ) -> Result<(), DropReason> {
        let Via::Direct(from) = incoming.via else { return Err(DropReason::Malformed) };
        let mesh = &self.generations[behind];
        if incoming.envelope.kind == Kind::Knock {
            let label = knock::label_in(mesh, incoming.envelope.body).ok_or(DropReason::Malformed)?;
            tickets.with_label(label)?;
            self.send_notice(now, behind, from, outbox);
            return Ok(());
        }
        let input = &mut Cursor(incoming.envelope.body);
        if input.u8()? != REQUEST {
            // Another node that is ahead sends notices to anyone who is silent, which this node
            // may have been.
            return Err(DropReason::Replayed);
        }
        let cookie: Cookie = input.array()?;
        if !self.cookie_key.accepts(now, from, KeyIndex::UNKNOWN, &cookie) {
            return Err(DropReason::Replayed);
        }
        let label = knock::mask_label(mesh, &cookie, &input.array()?);
        let missed = tickets.rotation.successions().rev().take(behind).rev();
        let items = Vec::from_iter(missed.chain(tickets.with_label(label)?));
        self.spend(from, items.len())?;
        for item in items {
            let sealed = seal(&self.generations[behind], &cookie, item);
            self.send(behind, from, incoming.envelope.sender, ITEM, &sealed, outbox);
        }
        debug!(%from, behind, "ticket sent to a member that has missed a rotation");
        Ok(())
    }

    /// Handles a catch-up frame under this node's own keys. Returns the item in it, if it has one.
    pub fn handle_own(
        &mut self,
        incoming: &Incoming,
        own_label: KeyLabel,
        outbox: &mut Outbox,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        let Via::Direct(from) = incoming.via else { return Err(DropReason::Malformed) };
        let input = &mut Cursor(incoming.envelope.body);
        match input.u8()? {
            NOTICE => {
                let cookie: Cookie = input.array()?;
                let _padding: KeyLabel = input.array()?;
                let label = knock::mask_label(&self.generations[0], &cookie, &own_label);
                self.send(0, from, self.index_for(from), REQUEST, &[&cookie[..], &label].concat(), outbox);
                Ok(None)
            }
            ITEM if incoming.envelope.sender != self.index_for(from) => Err(DropReason::Replayed),
            ITEM => {
                self.spend(from, 1)?;
                open(&self.generations[0], input.0).map(Some).ok_or(DropReason::Malformed)
            }
            _ => Err(DropReason::Malformed),
        }
    }

    /// Items bring back the index of their request, which shows that their source address is not forged.
    fn index_for(&self, ahead: Endpoint) -> KeyIndex {
        derive_bytes(&*self.index_key, ahead.remote.to_string().as_bytes()).into()
    }

    fn spend(&mut self, from: Endpoint, items: usize) -> Result<(), DropReason> {
        let address = host_of(from.remote.ip());
        if self.items_this_second.len() >= MAX_ADDRESSES && !self.items_this_second.contains_key(&address) {
            return Err(DropReason::OverLimit);
        }
        let spent = self.items_this_second.entry(address).or_default();
        *spent += items;
        if *spent <= ITEMS_PER_ADDRESS { Ok(()) } else { Err(DropReason::OverLimit) }
    }

    fn send(
        &self,
        behind: usize,
        to: Endpoint,
        index: KeyIndex,
        step: u8,
        fields: &[u8],
        outbox: &mut Outbox,
    ) {
        let body = [&[step], fields].concat();
        let envelope =
            Envelope { kind: Kind::CatchUp, sender: index, receiver: KeyIndex::UNKNOWN, body: &body };
        outbox.send(Via::Direct(to), self.gates.emit(behind, &envelope));
    }
}

/// A ticket holds a certificate, which must not show on the wire.
fn item_cipher(mesh: &Mesh) -> SharedCipher {
    SharedCipher::new(mesh, "catch-up")
}

/// The nonce is a keyed hash of the item, so it repeats only with the same text.
fn seal(mesh: &Mesh, cookie: &Cookie, item: &[u8]) -> Vec<u8> {
    let nonce = derive_bytes(&*mesh.shared_key("catch-up nonce"), &[cookie, item].concat());
    item_cipher(mesh).seal(nonce, &[], item.to_vec())
}

fn open(mesh: &Mesh, sealed: &[u8]) -> Option<Vec<u8>> {
    item_cipher(mesh).open(&[], &mut sealed.to_vec()).map(Vec::from)
}
