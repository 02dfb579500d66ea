//! Decides what to do when another node has this node's address or name:
//! warn, move to other addresses, or stop.

use std::time::Duration;

use anyhow::{Result, bail};
use tracing::warn;

use crate::node::{AddressConflict, Node};
use crate::time::{Time, TokenBucket};
use crate::trust::{Admission, Certificate};

/// The loser of an address keeps it for this long, so that the winner learns of the conflict too.
const YIELD_DELAY: Duration = Duration::from_secs(1);
const WARNING_SPACING: Duration = Duration::from_secs(10);
const WARNING_BURST: u32 = 3;

/// A conflict that this node has won is shown for this long. The loser has moved or stopped by then.
pub const WON_CONFLICT_SHOWN_FOR: Duration = Duration::from_mins(5);

pub const CLONE_REMEDY: &str =
    "each host needs its own; on the second one only, run `tunhop leave` and join with a new invitation";

/// A conflict in words for the user.
pub struct Explanation {
    pub cause: String,
    pub remedy: &'static str,
}

/// The conflicts that this node has been in.
pub struct Conflicts {
    /// The last conflict over an address, which `doctor` and `status` go on showing.
    last: Option<AddressConflict>,
    /// The time at which this node must give its addresses up.
    yield_at: Time,
    last_at: Time,
    has_warned_of_name: bool,
    warnings: TokenBucket,
}

impl Conflicts {
    pub fn new() -> Self {
        Self {
            last: None,
            yield_at: Time::NEVER,
            last_at: Time::ZERO,
            has_warned_of_name: false,
            warnings: TokenBucket::new(WARNING_SPACING, WARNING_BURST),
        }
    }

    /// Takes a conflict between this node and another.
    pub fn handle_address_conflict(&mut self, now: Time, conflict: AddressConflict) {
        if conflict.must_yield {
            self.yield_at = self.yield_at.min(now + YIELD_DELAY);
        } else if self.warnings.allow(now) {
            let Explanation { cause, remedy } = explain(&conflict);
            warn!("{cause}. This node keeps the address; {remedy}");
        }
        // A conflict that this node wins must not hide one that it has yet to yield in.
        let is_about_to_yield = self.last.as_ref().is_some_and(|last| last.must_yield);
        if conflict.must_yield || !is_about_to_yield {
            self.last = Some(conflict);
            self.last_at = now;
        }
    }

    pub fn forget_settled(&mut self, now: Time) {
        self.last.take_if(|conflict| !conflict.must_yield && now >= self.last_at + WON_CONFLICT_SHOWN_FOR);
    }

    /// Warns that a member was `refused` a link because a `neighbor` has its address.
    pub fn handle_conflict_between_others(
        &mut self,
        now: Time,
        neighbor: &Certificate,
        refused: &Certificate,
    ) {
        if self.warnings.allow(now) {
            let address = refused.shown_address();
            warn!("refused {}: the neighbour {} has its address {address}", refused.name(), neighbor.name());
        }
    }

    /// Warns once each time that another member wins this node's name.
    pub fn warn_of_name_conflict(&mut self, node: &Node) {
        let conflict = explain_name_conflict(node);
        if let Some(Explanation { cause, remedy }) = &conflict
            && !self.has_warned_of_name
        {
            warn!("{cause}; {remedy}");
        }
        self.has_warned_of_name = conflict.is_some();
    }

    /// Returns when [`Self::poll_move`] is next to be called.
    pub fn poll_timeout(&self) -> Time {
        self.yield_at
    }

    /// Returns whether this node, whose certificate is `own`, must now move to other addresses.
    /// Fails if it must give its addresses up and they are not automatic ones, which alone can move.
    pub fn poll_move(&mut self, now: Time, own: &Certificate) -> Result<bool> {
        if now < self.yield_at {
            return Ok(false);
        }
        self.yield_at = Time::NEVER;
        let Some(conflict) = &mut self.last else { return Ok(false) };
        let Explanation { cause, remedy } = explain(conflict);
        if own.claims.admission != Admission::Automatic {
            bail!("{cause}. The other keeps the address, so this one stops; {remedy}");
        }
        warn!("{cause}. The other keeps the address, so this one moves");
        if conflict.is_clone {
            // The two nodes still share a key after the move, so the user must go on hearing of it.
            conflict.must_yield = false;
        } else {
            self.last = None;
        }
        Ok(true)
    }

    /// Explains the last conflict over an address, unless a move has settled it.
    pub fn explain_last(&self) -> Option<Explanation> {
        self.last.as_ref().map(explain)
    }
}

/// Explains that another member has won this node's name, if one has.
pub fn explain_name_conflict(node: &Node) -> Option<Explanation> {
    let winner = node.status().name_conflict_winner()?;
    let cause = format!(
        "the name {} belongs to the member at {}, so this node is known only by its address",
        winner.name(),
        winner.shown_address()
    );
    Some(Explanation { cause, remedy: "give it another `name`, or a new invitation" })
}

fn explain(conflict: &AddressConflict) -> Explanation {
    let other = conflict.other.name();
    let address = conflict.address;
    if conflict.is_clone {
        let how = if conflict.other.is_invited() {
            "one invitation was used twice, or the state folder was cloned"
        } else {
            "the state folder was cloned"
        };
        Explanation {
            cause: format!(
                "another running node, {other}, has this node's key and its address {address}: {how}"
            ),
            remedy: CLONE_REMEDY,
        }
    } else {
        Explanation {
            cause: format!("{other} and this node both have the address {address}"),
            remedy: "give one of the two other `addresses`, or a new invitation",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, identity, seconds, secret};

    /// Returns a conflict that this node wins.
    fn won() -> AddressConflict {
        let other = identity(&secret(), 2).certificate;
        AddressConflict { other, address: host(1), is_clone: false, must_yield: false }
    }

    fn lost() -> AddressConflict {
        AddressConflict { must_yield: true, ..won() }
    }

    fn own(admission: Admission) -> std::sync::Arc<Certificate> {
        let own = identity(&secret(), 1).certificate;
        secret().certify(own.key, crate::trust::Claims { admission, ..own.claims.clone() })
    }

    #[test]
    fn the_loser_of_an_automatic_address_moves_once_after_a_delay() {
        let own = own(Admission::Automatic);
        let mut conflicts = Conflicts::new();
        conflicts.handle_address_conflict(seconds(1), lost());
        assert!(!conflicts.poll_move(seconds(1), &own).unwrap());
        assert_eq!(conflicts.poll_timeout(), seconds(2));
        assert!(conflicts.poll_move(seconds(2), &own).unwrap());
        assert!(!conflicts.poll_move(seconds(3), &own).unwrap());
        assert!(conflicts.explain_last().is_none());
    }

    #[test]
    fn a_configured_address_is_kept_by_the_winner_and_stops_the_loser() {
        let own = own(Admission::Configured);
        let mut conflicts = Conflicts::new();
        conflicts.handle_address_conflict(seconds(1), won());
        assert_eq!(conflicts.poll_timeout(), Time::NEVER);
        assert!(conflicts.explain_last().is_some());
        conflicts.handle_address_conflict(seconds(1), lost());
        assert!(conflicts.poll_move(seconds(2), &own).is_err());
    }
}
