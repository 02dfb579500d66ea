//! Decides which clients the control socket takes. Other users' clients have places of their own, so that
//! they can never take the owner's.

use std::collections::HashMap;
use std::sync::Arc;

use crate::os::Caller;

const MAX_OWNERS: usize = 256;

/// Each client can have one of the node's 256 inquiries under way, so this leaves the owner over a hundred.
const MAX_READERS: usize = 150;

/// `tunhop trace` has up to this many probes under way.
const MAX_PER_READER: usize = 100;

/// A client's place, which is free again when this is dropped.
pub struct Place {
    pub caller: Caller,
    _count: Arc<()>,
}

/// Counts the clients of each caller, as the references to one value.
#[derive(Default)]
pub struct Admission(HashMap<Caller, Arc<()>>);

impl Admission {
    /// Returns a place for a client of `caller`, or the reason why there is none.
    pub fn admit(&mut self, caller: Caller) -> Result<Place, String> {
        let clients = |count: &Arc<()>| Arc::strong_count(count) - 1;
        self.0.retain(|_, count| clients(count) > 0);
        let readers: usize = self
            .0
            .iter()
            .filter(|&(&other, _)| other != Caller::Owner)
            .map(|(_, count)| clients(count))
            .sum();
        let count = self.0.entry(caller).or_default();
        match caller {
            Caller::Owner if clients(count) >= MAX_OWNERS => {
                Err(format!("the node has {MAX_OWNERS} clients already; end some of them"))
            }
            Caller::Other(_) if clients(count) >= MAX_PER_READER || readers >= MAX_READERS => {
                Err("the node has as many clients of other users as it takes; try again, or use sudo".into())
            }
            _ => Ok(Place { caller, _count: count.clone() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_fill_only_their_own_places_and_one_leaves_room_for_another() {
        let mut admission = Admission::default();
        let mut fill = |caller| std::iter::from_fn(|| admission.admit(caller).ok()).collect::<Vec<_>>();
        let places = [Caller::Other(1), Caller::Other(2), Caller::Other(3), Caller::Owner].map(&mut fill);
        assert_eq!(places.each_ref().map(Vec::len), [100, 50, 0, 256]);
        drop(places);
        assert_eq!(fill(Caller::Other(3)).len(), 100);
    }
}
