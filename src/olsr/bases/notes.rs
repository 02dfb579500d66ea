//! Each originator's latest note for the layer above. Not in the RFC.

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::tuning::MAX_NOTES;
use crate::olsr::wire::Bytes;
use crate::time::Time;

#[derive(Default)]
pub struct NoteSet(pub Tuples<(), Bytes, MAX_NOTES>);

impl NoteSet {
    pub fn record(&mut self, originator: IpAddr, note: Bytes, expires: Time) {
        self.0.insert(originator, (), note, expires);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Bytes)> {
        self.0.iter().map(|(originator, (), note)| (originator, note))
    }
}
