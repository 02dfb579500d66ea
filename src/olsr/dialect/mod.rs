//! Translates between the RFC's HELLO, which the rest of the router uses, and the network's dialect.
//!
//! In olsrd's link-quality dialect, a HELLO also says how well each link delivers. That is measured here.

mod reception;

use std::collections::BTreeMap;
use std::net::IpAddr;

use self::reception::Reception;
use super::bases::LinkId;
use super::neighborhood::Neighborhood;
use super::parameters::Dialect;
use super::wire::{Bytes, Framing, Hello, Kind, LqEntry, Message, Quality, Sequence};
use crate::cursor::Malformed;
use crate::time::Time;

/// How a neighbour's HELLOs show that no link with it can work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DialectMismatch {
    /// It sends the RFC's HELLO, and we send LQ_HELLO.
    SpeaksRfc,
    /// It sends LQ_HELLO, and we send the RFC's HELLO.
    SpeaksLq,
    /// It measures links with olsrd's `etx_ffeth`, which lays the quality out differently.
    UsesEtxFfeth,
}

/// The part of a router that reads and writes HELLOs in its dialect.
pub struct Translator {
    dialect: Dialect,
    framing: Framing,
    /// The measurement of each link. It is empty outside the link-quality dialect.
    receptions: BTreeMap<LinkId, Reception>,
    /// The latest mismatch that has not been polled, with the neighbour's interface address.
    mismatch: Option<(IpAddr, DialectMismatch)>,
}

impl Translator {
    pub fn new(dialect: Dialect, framing: Framing) -> Self {
        Self { dialect, framing, receptions: BTreeMap::new(), mismatch: None }
    }

    /// Whether flooded messages of this type belong to our dialect. The others are relayed unread.
    pub fn understands(&self, kind: Kind) -> bool {
        match self.dialect {
            Dialect::Overlay => kind != Kind::LQ_TC,
            Dialect::Rfc => matches!(kind, Kind::TC | Kind::MID | Kind::HNA),
            Dialect::Lq => matches!(kind, Kind::LQ_TC | Kind::MID | Kind::HNA),
        }
    }

    /// Returns a HELLO or LQ_HELLO as the RFC has it, or `None` if it is of the dialect that we do not speak.
    pub fn read_hello(
        &mut self,
        link: LinkId,
        message: &Message,
        neighborhood: &Neighborhood,
    ) -> Result<Option<Hello>, Malformed> {
        let mismatch = match (message.kind, self.dialect) {
            (Kind::HELLO, Dialect::Lq) => DialectMismatch::SpeaksRfc,
            (Kind::HELLO, _) => return Hello::parse(self.framing.family, &message.body).map(Some),
            (_, Dialect::Lq) => return self.read_lq_hello(link, message, neighborhood).map(Some),
            _ => DialectMismatch::SpeaksLq,
        };
        self.mismatch = Some((link.remote, mismatch));
        Ok(None)
    }

    fn read_lq_hello(
        &mut self,
        link: LinkId,
        message: &Message,
        neighborhood: &Neighborhood,
    ) -> Result<Hello, Malformed> {
        let hello = Hello::<LqEntry>::parse(self.framing.family, &message.body)?;
        let mut entries = hello.blocks.iter().flat_map(|block| &block.addresses);
        let about_us = entries.find(|entry| entry.address == link.local);
        if about_us.is_some_and(LqEntry::is_from_etx_ffeth) {
            self.mismatch = Some((link.remote, DialectMismatch::UsesEtxFfeth));
        }
        if neighborhood.links().contains(link) {
            let reception = self.receptions.entry(link).or_default();
            reception.handle_hello(hello.interval.duration(), about_us.map(|entry| entry.quality.lq));
        }
        Ok(hello.map(|entry| entry.address))
    }

    /// Returns the type and body of each message that the HELLO of interface `local` takes.
    pub fn write_hello(
        &self,
        local: IpAddr,
        hello: &Hello,
        neighborhood: &Neighborhood,
    ) -> Vec<(Kind, Bytes)> {
        let Framing { family, room } = self.framing;
        let with_quality = |&address: &IpAddr| {
            let on_this_interface = self.quality_of(LinkId { local, remote: address });
            LqEntry::new(address, on_this_interface.unwrap_or_else(|| self.quality_to(address, neighborhood)))
        };
        let (kind, bodies) = if self.dialect == Dialect::Lq {
            (Kind::LQ_HELLO, hello.map(with_quality).emit(family, room))
        } else {
            (Kind::HELLO, hello.emit(family, room))
        };
        bodies.into_iter().map(|body| (kind, body)).collect()
    }

    /// Counts a packet toward its link's quality.
    pub fn handle_packet(&mut self, now: Time, link: LinkId, sequence: Sequence) {
        if let Some(reception) = self.receptions.get_mut(&link) {
            reception.handle_packet(now, sequence);
        }
    }

    /// Brings the advertised qualities up to date with the measurements. Returns whether any changed.
    pub fn review_qualities(&mut self, now: Time, neighborhood: &Neighborhood) -> bool {
        self.receptions.retain(|&link, _| neighborhood.links().contains(link));
        let mut has_changed = false;
        for reception in self.receptions.values_mut() {
            has_changed |= reception.review(now);
        }
        has_changed
    }

    /// Returns the advertised quality of a link, if it is measured.
    pub fn quality_of(&self, link: LinkId) -> Option<Quality> {
        self.receptions.get(&link).map(Reception::advertised)
    }

    /// Returns the quality of the link that routes to `neighbor` take, or zero if there is none.
    pub fn quality_to(&self, neighbor: IpAddr, neighborhood: &Neighborhood) -> Quality {
        neighborhood.link_to(neighbor).and_then(|link| self.quality_of(link)).unwrap_or_default()
    }

    pub fn poll_mismatch(&mut self) -> Option<(IpAddr, DialectMismatch)> {
        self.mismatch.take()
    }
}
