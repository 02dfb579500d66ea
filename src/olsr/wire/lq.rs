//! olsrd's link-quality messages. LQ_HELLO is a [`Hello`](super::Hello) of these entries.

use std::net::IpAddr;

use super::bodies::split_with;
use super::{Bytes, Entry, Family, Sequence};
use crate::cursor::{Cursor, Malformed, put_address};

/// olsrd uses no link that delivers less than a tenth either way.
const LEAST_USABLE: u8 = 25;

/// The shares of packets that arrive, out of 255.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quality {
    /// From the neighbour to the originator.
    pub lq: u8,
    /// From the originator to the neighbour.
    pub nlq: u8,
}

impl Quality {
    /// The cost of a perfect link.
    pub const UNIT: u32 = 1024;

    /// The expected transmission count, in `UNIT`s.
    pub fn etx(self) -> Option<u32> {
        (self.lq.min(self.nlq) >= LEAST_USABLE)
            .then(|| 255 * 255 * Self::UNIT / (u32::from(self.lq) * u32::from(self.nlq)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LqEntry {
    pub address: IpAddr,
    pub quality: Quality,
    /// Zero with olsrd's default, `etx_ff`. Its `etx_ffeth` puts the quality here instead.
    pub spare: u16,
}

impl Entry for LqEntry {
    fn size(family: Family) -> usize {
        family.width() + 4
    }

    fn parse(family: Family, input: &mut Cursor) -> Result<Self, Malformed> {
        let address = input.address(family.width())?;
        Ok(Self { address, quality: Quality { lq: input.u8()?, nlq: input.u8()? }, spare: input.u16()? })
    }

    fn put(&self, out: &mut Vec<u8>) {
        put_address(out, self.address);
        out.extend([self.quality.lq, self.quality.nlq]);
        out.extend(self.spare.to_be_bytes());
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LqTc {
    pub ansn: Sequence,
    /// Which range of addresses the entries are complete for. olsrd's order depends on its host, so we go by the ANSN.
    pub borders: [u8; 2],
    pub entries: Vec<LqEntry>,
}

impl LqTc {
    pub const WHOLE: [u8; 2] = [0xff; 2];
    /// olsrd then waits 2 s for the other parts before it drops what they do not list.
    const UNSTATED: [u8; 2] = [0; 2];

    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let (ansn, borders) = (Sequence(input.u16()?), input.array()?);
        Ok(Self { ansn, borders, entries: input.repeat(|input| LqEntry::parse(family, input))? })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let size = LqEntry::size(family);
        let borders = if 4 + self.entries.len() * size <= room { self.borders } else { Self::UNSTATED };
        split_with(
            &[self.ansn.0.to_be_bytes(), borders].concat(),
            &self.entries,
            size,
            room,
            |body, entry| entry.put(body),
        )
    }

    /// What olsrd sends when it stops.
    pub fn is_farewell(&self) -> bool {
        self.entries.is_empty() && self.borders == Self::WHOLE
    }
}
