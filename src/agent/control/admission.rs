//! Decides which clients the control socket takes. Other users' clients have places of their own, so that
//! they can never take the owner's.

use std::collections::HashMap;
use std::sync::Arc;

use crate::os::host;

const MAX_OWNERS: usize = 256;

/// Each client can have one of the node's 256 inquiries under way, so this leaves the owner over a hundred.
const MAX_READERS: usize = 150;

/// `tunhop trace` has up to this many probes under way.
const MAX_PER_READER: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    /// It is the node's own user, or root.
    Owner,
    /// It is the user with this id, who may only ask what changes nothing.
    Reader(u32),
}

/// A client's place, which is free again when this is dropped.
pub struct Place {
    pub role: Role,
    _count: Arc<()>,
}

/// Counts the clients of each role, as the references to one value.
#[derive(Default)]
pub struct Admission(HashMap<Role, Arc<()>>);

impl Admission {
    /// Returns a place for a client of `user`, or the reason why there is none.
    pub fn admit(&mut self, user: u32) -> Result<Place, String> {
        let role = if [host::ROOT_USER_ID, host::user_id()].contains(&user) {
            Role::Owner
        } else {
            Role::Reader(user)
        };
        let clients = |count: &Arc<()>| Arc::strong_count(count) - 1;
        self.0.retain(|_, count| clients(count) > 0);
        let readers: usize =
            self.0.iter().filter(|&(&role, _)| role != Role::Owner).map(|(_, count)| clients(count)).sum();
        let count = self.0.entry(role).or_default();
        match role {
            Role::Owner if clients(count) >= MAX_OWNERS => {
                Err(format!("the node has {MAX_OWNERS} clients already; end some of them"))
            }
            Role::Reader(_) if clients(count) >= MAX_PER_READER || readers >= MAX_READERS => {
                Err("the node has as many clients of other users as it takes; try again, or use sudo".into())
            }
            _ => Ok(Place { role, _count: count.clone() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_fill_only_their_own_places_and_one_leaves_room_for_another() {
        let mut admission = Admission::default();
        let mut fill = |user| std::iter::from_fn(|| admission.admit(user).ok()).collect::<Vec<_>>();
        let stranger = host::user_id() + 1;
        let places = [stranger, stranger + 1, stranger + 2, host::user_id()].map(&mut fill);
        assert_eq!(places.each_ref().map(Vec::len), [100, 50, 0, 256]);
        drop(places);
        assert_eq!(fill(stranger + 2).len(), 100);
    }
}
