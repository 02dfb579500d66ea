//! Turns a change in a link's state into events for routing, and into lines for the debug log.

use std::sync::Arc;

use tracing::debug;

use crate::overlay::link::LinkState;
use crate::overlay::outbox::Outbox;
use crate::overlay::{Event, LinkDownReason};
use crate::trust::Certificate;

/// Reports two states that differ. Only a link that OLSR knows of causes events.
pub fn report(peer: &Arc<Certificate>, before: &LinkState, after: &LinkState, outbox: &mut Outbox) {
    outbox.mark_changed();
    match (before.announced, after.announced) {
        (None, Some(cost)) => {
            outbox.report(Event::LinkUp(peer.clone(), after.endpoint));
            outbox.report(Event::LinkCost(peer.id, cost));
        }
        (Some(_), None) => {
            let reason = if after.is_up { LinkDownReason::Unwanted } else { LinkDownReason::Silence };
            outbox.report(Event::LinkDown(peer.clone(), reason));
        }
        (Some(old), Some(new)) => {
            if has_moved(before, after) {
                outbox.report(Event::LinkMoved(peer.clone(), after.endpoint));
            }
            if old != new {
                outbox.report(Event::LinkCost(peer.id, new));
            }
        }
        (None, None) => {}
    }
}

/// Logs the changes of any direct path, shortcuts included.
pub fn log(peer: &Certificate, before: &LinkState, after: &LinkState) {
    let peer = peer.name();
    let endpoint = after.endpoint;
    if has_moved(before, after) {
        debug!(%peer, %endpoint, previous = %before.endpoint, "direct path moved");
    }
    match (before.is_up, after.is_up) {
        (false, true) => debug!(%peer, %endpoint, "direct path answers"),
        (true, false) => debug!(%peer, %endpoint, "direct path stopped answering"),
        _ => {}
    }
    if after.is_silent && !before.is_silent {
        debug!(%peer, %endpoint, "direct path is silent, so packets also go another way");
    }
    if before.mtu != after.mtu {
        debug!(%peer, mtu = after.mtu, previous = before.mtu, "path MTU changed");
    }
    if before.cost != after.cost {
        debug!(%peer, cost_us = after.cost, previous = before.cost, "link cost changed");
    }
}

/// A change of only our own source address is no move.
fn has_moved(before: &LinkState, after: &LinkState) -> bool {
    before.endpoint.remote != after.endpoint.remote || before.endpoint.is_tcp != after.endpoint.is_tcp
}
