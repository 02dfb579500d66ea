//! The relay headers that were opened last, which the next datagrams are likely to share.
//!
//! Resealing sets aside a counter for every frame that shares a relay header. Doing that for each
//! datagram of a batch that arrives in pieces would race through the next hop's replay window.

use std::collections::VecDeque;
use std::sync::Arc;

use super::table::SealedRelayHeader;
use super::{Path, Table};
use crate::overlay::frame::{Kind, RelayHeader};
use crate::overlay::{DropReason, Session};

/// As many batches as may arrive interleaved.
const REMEMBERED: usize = 16;

pub struct Opened {
    sealed: SealedRelayHeader,
    pub session: Arc<Session>,
    first_counter: u32,
    pub relay_header: RelayHeader,
    /// As it goes on to the next hop.
    resealed: Option<SealedRelayHeader>,
}

pub struct RelayHeaders {
    /// Newest first.
    opened: VecDeque<Opened>,
    generation: u64,
}

impl RelayHeaders {
    pub fn new() -> Self {
        Self { opened: VecDeque::with_capacity(REMEMBERED), generation: 0 }
    }

    pub fn open(&mut self, table: &Table, sealed: &SealedRelayHeader) -> Result<&mut Opened, DropReason> {
        if std::mem::replace(&mut self.generation, table.generation) != table.generation {
            self.opened.clear();
        }
        if let Some(index) = self.opened.iter().position(|opened| opened.sealed == *sealed) {
            return Ok(&mut self.opened[index]);
        }
        let (session, mut copy) = (table.session_of(sealed)?, *sealed);
        let (first_counter, relay_header) = session.decrypt(&mut copy)?;
        let relay_header = RelayHeader::parse(relay_header)?;
        // One that no other frame shares is of no further use.
        self.opened.pop_front_if(|last| last.relay_header.frames == 1);
        self.opened.truncate(REMEMBERED - 1);
        self.opened.push_front(Opened {
            sealed: *sealed,
            session: session.clone(),
            first_counter,
            relay_header,
            resealed: None,
        });
        Ok(&mut self.opened[0])
    }
}

impl Opened {
    /// Admits each of the frames that share the relay header once.
    pub fn admit(&self, position: u8) -> Result<(), DropReason> {
        let counter =
            self.first_counter.checked_add(position.into()).filter(|_| position < self.relay_header.frames);
        self.session.admit(counter.ok_or(DropReason::Malformed)?)
    }

    pub fn reseal(&mut self, path: &Path, kind: Kind) -> Result<SealedRelayHeader, DropReason> {
        if let Some(resealed) = self.resealed {
            return Ok(resealed);
        }
        Ok(*self.resealed.insert(path.seal_relay_header(kind, self.relay_header.one_hop_further()?)?))
    }
}
