//! A cache of the relay headers that were opened last, which the next datagrams are likely to share.
//!
//! Resealing sets aside a counter for every frame that shares a relay header. Doing that again for each
//! datagram of a batch that arrives bit by bit would race through the next hop's replay window.

use std::collections::VecDeque;
use std::sync::Arc;

use super::table::SealedRelayHeader;
use super::{Path, Table};
use crate::overlay::frame::{Kind, Lane, RelayHeader};
use crate::overlay::{DropReason, Session};

/// The cache holds a header for each of as many batches as may arrive interleaved.
const CAPACITY: usize = 16;

/// The relay headers that one thread has opened lately.
pub struct RelayHeaderCache {
    /// The newest entry is first.
    entries: VecDeque<OpenedRelayHeader>,
    /// The serial of the table under which the entries were made.
    /// A new table may have other keys and paths.
    serial: u64,
}

impl RelayHeaderCache {
    pub fn new() -> Self {
        Self { entries: VecDeque::with_capacity(CAPACITY), serial: 0 }
    }

    /// Returns the entry for `sealed`, which is decrypted only if it is not in the cache.
    pub fn open(
        &mut self,
        table: &Table,
        sealed: &SealedRelayHeader,
    ) -> Result<&mut OpenedRelayHeader, DropReason> {
        if self.serial != table.serial {
            self.serial = table.serial;
            self.entries.clear();
        }
        if let Some(index) = self.entries.iter().position(|entry| entry.sealed == *sealed) {
            return Ok(&mut self.entries[index]);
        }
        let opened = OpenedRelayHeader::decrypt(table, sealed)?;
        // A header that no other frame shares is of no further use.
        self.entries.pop_front_if(|newest| newest.relay_header.frames == 1);
        self.entries.truncate(CAPACITY - 1);
        self.entries.push_front(opened);
        Ok(&mut self.entries[0])
    }
}

/// A relay header whose tag has been verified.
pub struct OpenedRelayHeader {
    /// The header as it arrived.
    sealed: SealedRelayHeader,
    session: Arc<Session>,
    /// The replay counter of the frame at position zero.
    first_counter: u32,
    relay_header: RelayHeader,
    /// The header as it goes on to the next hop, once a frame has needed it.
    resealed: Option<SealedRelayHeader>,
}

impl OpenedRelayHeader {
    fn decrypt(table: &Table, sealed: &SealedRelayHeader) -> Result<Self, DropReason> {
        let session = table.session_of(sealed)?;
        let mut copy = *sealed;
        let (first_counter, payload) = session.decrypt(&mut copy)?;
        let relay_header = RelayHeader::parse(payload)?;
        Ok(Self { sealed: *sealed, session: session.clone(), first_counter, relay_header, resealed: None })
    }

    /// The session with the previous hop.
    #[inline]
    pub fn session(&self) -> &Session {
        &self.session
    }

    #[inline]
    pub fn relay_header(&self) -> RelayHeader {
        self.relay_header
    }

    /// Checks `count` frames from `position` on against the replay window, so that each frame that shares the
    /// header passes once.
    #[inline]
    pub fn admit(&self, position: u8, count: usize) -> Result<(), DropReason> {
        let positions = u32::from(position)..u32::from(position) + count as u32;
        if positions.end > self.relay_header.frames.into() {
            return Err(DropReason::Malformed);
        }
        self.session.window(self.first_counter).admit_all(self.first_counter, positions)
    }

    /// Returns the header sealed for the next hop of `path`, with one hop fewer left.
    #[inline]
    pub fn reseal(&mut self, path: &Path, kind: Kind, lane: Lane) -> Result<SealedRelayHeader, DropReason> {
        if let Some(resealed) = self.resealed {
            return Ok(resealed);
        }
        let resealed = path.seal_relay_header(kind, lane, self.relay_header.one_hop_further()?)?;
        self.resealed = Some(resealed);
        Ok(resealed)
    }
}
