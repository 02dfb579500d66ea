//! What a router does differently among other implementations, above all olsrd.

use std::net::IpAddr;

use super::Router;
use crate::cursor::Malformed;
use crate::olsr::advertiser::{Content, FLOOD_TTL};
use crate::olsr::bases::LinkId;
use crate::olsr::settings::Dialect;
use crate::olsr::wire::{Bytes, Hello, Kind, LqEntry, LqTc, Message, Quality, Sequence, Tc};
use crate::time::Time;

/// What a link costs that olsrd would not use.
const UNUSABLE: u32 = 4096 * Quality::UNIT;

/// How a neighbour's HELLOs show that no link with it can work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DialectMismatch {
    SpeaksRfc,
    SpeaksLq,
    UsesEtxFfeth,
}

impl Router {
    /// olsrd refuses numbers that are behind those of an earlier run, for half a minute or more.
    /// These go up faster than we use them, so a restart is always ahead.
    pub fn number_by_clock(&mut self, seconds: u64) {
        self.outbox.restart_messages_at(Sequence(seconds.wrapping_mul(16) as u16));
        self.tc.ansn = Sequence(seconds.wrapping_mul(2) as u16);
    }

    pub fn poll_dialect_mismatch(&mut self) -> Option<(IpAddr, DialectMismatch)> {
        self.dialect_mismatch.take()
    }

    /// Each link that HELLOs have been heard on, with the neighbour's main address and, in olsrd's dialect, its quality.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, IpAddr, Option<Quality>)> {
        let quality = |id| self.receptions.get(&id).map(|reception| reception.advertised);
        self.neighborhood.links.iter().map(move |(id, link)| (id, link.main_address, quality(id)))
    }

    pub fn has_link(&self, link: LinkId) -> bool {
        self.neighborhood.links.get(link).is_some()
    }

    /// Withdraws our links and then declares them lost, as olsrd does when it stops.
    pub fn say_goodbye(&mut self, now: Time) {
        let (ansn, room) = (self.tc.ansn.advance(), self.room());
        let (kind, mut bodies) = match self.settings.dialect {
            Dialect::Lq => (
                Kind::LQ_TC,
                LqTc { ansn, borders: LqTc::WHOLE, entries: Vec::new() }.emit(self.family, room),
            ),
            _ => (Kind::TC, Tc { ansn, neighbors: Vec::new() }.emit(self.family, room)),
        };
        let farewell = self.outbox.originate(kind, FLOOD_TTL, self.settings.tc.hold, bodies.remove(0));
        self.outbox.broadcast_by(now, farewell.into());
        self.outbox.flush(now, Default::default());
        for (link, ..) in self.links().collect::<Vec<_>>() {
            self.handle_link_down(now, link.local, link.remote);
        }
        self.hello_schedule.periodic = now;
        self.send_due(now);
    }

    /// The HELLO in `message`, as the RFC has it, unless it is of the dialect that we do not speak.
    pub(super) fn read_hello(&mut self, link: LinkId, message: &Message) -> Result<Option<Hello>, Malformed> {
        let dialect_mismatch = match (message.kind, self.settings.dialect) {
            (Kind::HELLO, Dialect::Lq) => DialectMismatch::SpeaksRfc,
            (Kind::HELLO, _) => return Hello::parse(self.family, &message.body).map(Some),
            (_, Dialect::Lq) => {
                let hello = Hello::<LqEntry>::parse(self.family, &message.body)?;
                let ours = hello
                    .blocks
                    .iter()
                    .flat_map(|block| &block.addresses)
                    .find(|entry| entry.address == link.local);
                if ours.is_some_and(|ours| ours.spare != 0 && ours.quality == Quality::default()) {
                    self.dialect_mismatch = Some((link.remote, DialectMismatch::UsesEtxFfeth));
                }
                if self.has_link(link) {
                    let reception = self.receptions.entry(link).or_default();
                    reception.on_hello(hello.interval.duration(), ours.map(|ours| ours.quality.lq));
                }
                return Ok(Some(hello.map(|entry| entry.address)));
            }
            _ => DialectMismatch::SpeaksLq,
        };
        self.dialect_mismatch = Some((link.remote, dialect_mismatch));
        Ok(None)
    }

    /// The HELLO of interface `local`, in our dialect.
    pub(super) fn write_hello(&self, local: IpAddr, hello: &Hello) -> (Kind, Vec<Bytes>) {
        if self.settings.dialect != Dialect::Lq {
            return (Kind::HELLO, hello.emit(self.family, self.room()));
        }
        let entry = |&address: &IpAddr| {
            let here =
                self.receptions.get(&LinkId { local, remote: address }).map(|reception| reception.advertised);
            LqEntry { address, quality: here.unwrap_or_else(|| self.quality_to(address)), spare: 0 }
        };
        (Kind::LQ_HELLO, hello.map(entry).emit(self.family, self.room()))
    }

    /// Other routers' messages are relayed whatever their type, and read only if they are of our dialect.
    pub(super) fn reads(&self, kind: Kind) -> bool {
        match (self.settings.dialect, kind) {
            (Dialect::Overlay, _) => kind != Kind::LQ_TC,
            (Dialect::Rfc, Kind::TC) | (Dialect::Lq, Kind::LQ_TC) | (_, Kind::MID | Kind::HNA) => true,
            _ => false,
        }
    }

    pub(super) fn review_receptions(&mut self, now: Time) {
        self.receptions.retain(|&link, _| self.neighborhood.links.get(link).is_some());
        if self.receptions.values_mut().map(|reception| reception.review(now)).filter(|&moved| moved).count()
            > 0
        {
            self.update_lq_tc(now);
            self.changes.routes = true;
        }
    }

    /// olsrd routes over a link only if both ends list it, so every usable one is listed.
    pub(super) fn update_lq_tc(&mut self, now: Time) {
        let entry = |(address, _)| LqEntry { address, quality: self.quality_to(address), spare: 0 };
        let mut entries: Vec<_> = self.neighborhood.symmetric().map(entry).collect();
        self.link_costs =
            entries.iter().map(|entry| (entry.address, entry.quality.etx().unwrap_or(UNUSABLE))).collect();
        entries.retain(|entry| entry.quality.etx().is_some());
        if entries != self.lq_entries {
            let tc = LqTc { ansn: self.tc.ansn.advance(), borders: LqTc::WHOLE, entries };
            let content =
                Content { bodies: tc.emit(self.family, self.room()), is_empty: tc.entries.is_empty() };
            self.advertiser.set(now, Kind::LQ_TC, content);
            self.lq_entries = tc.entries;
        }
    }

    /// Of the link that routes to that neighbour take.
    fn quality_to(&self, main: IpAddr) -> Quality {
        let link = self.neighborhood.link_to(main);
        link.and_then(|link| self.receptions.get(&link))
            .map(|reception| reception.advertised)
            .unwrap_or_default()
    }
}
