//! olsrd's link-quality messages. LQ_HELLO is a [`Hello`](super::Hello) of these entries.

use std::net::IpAddr;

use super::hello::Entry;
use super::split::split;
use super::{ANSN_HEADER_SIZE, Bytes, Family, Sequence};
use crate::cursor::{Cursor, Malformed, put_address};

/// olsrd uses no link that delivers less than a tenth either way.
const LEAST_USABLE: u8 = 25;

/// The shares of packets that arrive, out of 255.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quality {
    /// The share from the neighbour to the originator.
    pub lq: u8,
    /// The share from the originator to the neighbour.
    pub nlq: u8,
}

impl Quality {
    /// The share of a link that loses nothing.
    pub const PERFECT: u8 = 255;
    /// The cost of a perfect link.
    pub const UNIT: u32 = 1024;

    /// Returns the expected transmission count in `UNIT`s, or `None` for a link that is too poor to use.
    pub fn etx(self) -> Option<u32> {
        if self.lq.min(self.nlq) < LEAST_USABLE {
            return None;
        }
        let perfect = u32::from(Self::PERFECT);
        Some(perfect * perfect * Self::UNIT / (u32::from(self.lq) * u32::from(self.nlq)))
    }
}

/// One link in an LQ_HELLO or an LQ_TC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LqEntry {
    pub address: IpAddr,
    pub quality: Quality,
    /// This is zero with olsrd's default, `etx_ff`. Its `etx_ffeth` puts the quality here instead.
    spare: u16,
}

impl LqEntry {
    /// The size of the fields that follow the address.
    const SIZE_AFTER_ADDRESS: usize = 4;

    pub fn new(address: IpAddr, quality: Quality) -> Self {
        Self { address, quality, spare: 0 }
    }

    /// Whether the entry is laid out as olsrd's `etx_ffeth` does it, which we do not support.
    pub fn is_from_etx_ffeth(&self) -> bool {
        self.spare != 0 && self.quality == Quality::default()
    }
}

impl Entry for LqEntry {
    fn size(family: Family) -> usize {
        family.width() + Self::SIZE_AFTER_ADDRESS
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

/// The body of an LQ_TC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LqTc {
    pub ansn: Sequence,
    /// The range of addresses that the entries are complete for. olsrd's order of addresses depends on its
    /// host, so we go by the ANSN instead.
    pub borders: [u8; 2],
    pub entries: Vec<LqEntry>,
}

impl LqTc {
    /// The borders of a message that lists every link.
    pub const WHOLE: [u8; 2] = [0xff; 2];
    /// The borders of a part. olsrd waits 2 s for the other parts before it drops what they do not list.
    const UNSTATED: [u8; 2] = [0; 2];

    pub fn parse(family: Family, body: &[u8]) -> Result<Self, Malformed> {
        let mut input = Cursor(body);
        let ansn = Sequence(input.u16()?);
        let borders = input.array()?;
        Ok(Self { ansn, borders, entries: input.repeat(|input| LqEntry::parse(family, input))? })
    }

    pub fn emit(&self, family: Family, room: usize) -> Vec<Bytes> {
        let entry_size = LqEntry::size(family);
        let fits_one_body = ANSN_HEADER_SIZE + self.entries.len() * entry_size <= room;
        let borders = if fits_one_body { self.borders } else { Self::UNSTATED };
        let header = [self.ansn.0.to_be_bytes(), borders].concat();
        split(&header, &self.entries, entry_size, room, |body, entry| entry.put(body))
    }

    /// Whether this is what olsrd sends when it stops.
    pub fn is_farewell(&self) -> bool {
        self.entries.is_empty() && self.borders == Self::WHOLE
    }
}
