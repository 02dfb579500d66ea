//! The doctor's check of a host on which no node is running, with the portable back end.

use crate::agent::control::protocol::Finding;
use crate::os::tun;

/// Checks whether this user could start a node with a TUN.
pub fn examine_host() -> impl Iterator<Item = Finding> {
    std::iter::once(match tun::obstacle() {
        Some((cause, remedy)) => {
            Finding::warning("tun", cause, format!("{remedy}, or use --no-tun and a --proxy"))
        }
        None => Finding::ok("tun", "this user may make a TUN"),
    })
}
