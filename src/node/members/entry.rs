//! What has been flooded under one id, and whose node info counts when two members claim it.
//!
//! A member with the better right keeps the id for as long as it runs. If it runs, it answers a challenger's
//! node info with its own at once, so silence shows that its claim has gone.

use std::sync::Arc;
use std::time::Duration;

use super::conflicts::always_loses_to;
use super::node_info::NodeInfo;
use crate::olsr::wire::Bytes;
use crate::time::Time;
use crate::trust::{Certificate, PublicKey, WallClock};

/// The holder of an id has this long to answer a challenger.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// An invited member whose node info has come after that of a member with a better right to the id.
struct Challenger {
    info: NodeInfo,
    /// It gets the id at this time, unless the holder has spoken.
    succeeds_at: Time,
}

#[derive(Default)]
pub struct Entry {
    /// The last node info as it came.
    last_bytes: Bytes,
    /// The last node info of the id's holder.
    holder: Option<NodeInfo>,
    /// Whether `holder` has changed since the last `settle`.
    is_new: bool,
    /// An expired holder's node info is kept, because the clock may yet be set back.
    has_expired: bool,
    challenger: Option<Challenger>,
    /// The key of the last challenger, even after the holder has answered it.
    conflict_loser: Option<PublicKey>,
}

impl Entry {
    pub fn current(&self) -> Option<&NodeInfo> {
        self.holder.as_ref().filter(|_| !self.has_expired)
    }

    /// Returns the holder's node info, even if it has expired.
    pub fn holder(&self) -> Option<&NodeInfo> {
        self.holder.as_ref()
    }

    pub fn conflict_loser(&self) -> Option<PublicKey> {
        self.conflict_loser
    }

    /// Returns when a challenger gets the id, if one is waiting for it.
    pub fn deadline(&self) -> Time {
        self.challenger.as_ref().map_or(Time::NEVER, |challenger| challenger.succeeds_at)
    }

    /// Whether the last `settle` would have decided otherwise by `clock`.
    pub fn is_outdated(&self, clock: WallClock) -> bool {
        self.has_expired != self.holder_has_expired(clock)
    }

    /// Returns the members that hold the id or wait for it.
    pub fn claimants(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        let challenger = self.challenger.as_ref().map(|challenger| &challenger.info);
        self.holder.iter().chain(challenger).map(NodeInfo::certificate)
    }

    /// Takes a node info that has been flooded for the id, unless it is the same as last time.
    pub fn handle_node_info(&mut self, now: Time, clock: WallClock, info: NodeInfo) {
        if self.last_bytes == *info.encoded() {
            return;
        }
        self.last_bytes = info.encoded().clone();
        match &self.holder {
            // A node info from before a renewal must not hide its member.
            Some(_) if info.certificate().has_expired(clock) && !self.holder_has_expired(clock) => {}
            Some(holder) if always_loses_to(info.certificate(), holder.certificate()) => {
                // A run that the holder has listed has been told that it lost, and must not
                // wait for its turn.
                let is_proven_loser = holder.address_claim.lists(info.address_claim.boot);
                let succeeds_at = if is_proven_loser { Time::NEVER } else { now + ANSWER_TIMEOUT };
                self.challenge(Challenger { info, succeeds_at });
            }
            _ => self.accept(info),
        }
    }

    /// Gives the id to its challenger, if there is one.
    pub fn admit_challenger(&mut self) {
        if let Some(Challenger { info, .. }) = self.challenger.take() {
            self.accept(info);
        }
    }

    /// Does what the time calls for. Returns whether [`Self::current`] is new since the last call.
    pub fn settle(&mut self, now: Time, clock: WallClock) -> bool {
        if self.holder_has_expired(clock) || now >= self.deadline() {
            self.admit_challenger();
        }
        // A holder that is no longer expired is as new to the caller as one that has just come.
        self.is_new |= self.has_expired;
        self.has_expired = self.holder_has_expired(clock);
        std::mem::take(&mut self.is_new) && self.current().is_some()
    }

    /// A challenger that only repeats itself gives the holder no more time.
    fn challenge(&mut self, mut challenger: Challenger) {
        let run = challenger.info.address_claim.boot;
        if let Some(earlier) =
            self.challenger.as_ref().filter(|earlier| earlier.info.address_claim.boot == run)
        {
            challenger.succeeds_at = earlier.succeeds_at;
        }
        self.conflict_loser = Some(challenger.info.certificate().key);
        self.challenger = Some(challenger);
    }

    fn accept(&mut self, info: NodeInfo) {
        self.conflict_loser.take_if(|loser| *loser == info.certificate().key);
        self.challenger = None;
        self.holder = Some(info);
        self.is_new = true;
    }

    fn holder_has_expired(&self, clock: WallClock) -> bool {
        self.holder.as_ref().is_some_and(|holder| holder.certificate().has_expired(clock))
    }
}
