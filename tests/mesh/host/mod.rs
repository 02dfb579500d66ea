//! A node on a host that others change, that has firewalls, or that is unusually large.

mod crowded;
mod firewalls;
mod leaks;
mod repairs;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    [crowded::tests(), firewalls::tests(), leaks::tests(), repairs::tests()].into_iter().flatten().collect()
}
