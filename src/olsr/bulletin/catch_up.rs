//! Decides when to fetch what our archive lacks, and from whom: one neighbour at a time.
//!
//! A turn asks one neighbour for its outline, sends it a summary of the spans that differ, and ends with the
//! digest that follows what it hands over. By then most other neighbours' digests agree with ours, and they
//! get no turn.
//!
//! Each turn but a neighbour's first shows that a flood was lost or late. So the gap between turns doubles
//! while they keep being needed, and that [`Strain`] also slows the node's other control traffic.

use std::collections::BTreeMap;
use std::time::Duration;

use super::strain::Strain;
use crate::olsr::bases::LinkId;
use crate::olsr::wire::{Digest, Holdings};
use crate::time::Time;

/// A neighbour's differing digest is acted on if it still differs after this.
const DELAY: Duration = Duration::from_millis(20);
/// A neighbour that holds less than we do is given this long to catch up. It may then still
/// have something new.
const DELAY_IF_BEHIND: Duration = Duration::from_secs(3);
/// A turn is given up when nothing of use has come for this long.
const PATIENCE: Duration = Duration::from_secs(1);
/// tunhop 0.1 hands everything over at once, and does not say when it has finished.
const PATIENCE_WITHOUT_DIGEST: Duration = Duration::from_millis(200);
/// No neighbour can keep the others waiting for longer than this, however much it hands over.
const LONGEST_TURN: Duration = Duration::from_secs(30);
/// This many turns may change nothing at either end before the pause after each starts to double. Loss no
/// longer explains the difference then: one end refuses what the other holds.
const EAGER_TURNS: u32 = 8;
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// A neighbour that has told us its digest.
struct Partner {
    holdings: Holdings,
    /// When it first told these holdings.
    told_at: Time,
    /// Whether its summary has listed something that we lack, since its last turn.
    has_more: bool,
    last_turn: Option<Time>,
    /// How its digest differed from ours at its last turn.
    last_difference: Digest,
    /// How many turns it has had since that difference changed.
    fruitless_turns: u32,
}

impl Partner {
    /// Returns when it is worth a turn, given our own holdings.
    fn ready_at(&self, ours: Holdings) -> Time {
        if self.holdings.digest == ours.digest && !self.has_more {
            return Time::NEVER;
        }
        let is_behind =
            !self.has_more && self.holdings.weight.is_some() && self.holdings.weight < ours.weight;
        let ready_at = self.told_at + if is_behind { DELAY_IF_BEHIND } else { DELAY };
        let is_unchanged = self.last_difference == self.holdings.digest.difference(ours.digest);
        match (self.last_turn, self.fruitless_turns.checked_sub(EAGER_TURNS)) {
            (Some(last_turn), Some(late_turns)) if is_unchanged => ready_at
                .max(last_turn + MIN_PAUSE.saturating_mul(2u32.saturating_pow(late_turns)).min(MAX_PAUSE)),
            _ => ready_at,
        }
    }

    fn record_turn(&mut self, now: Time, ours: Digest) {
        let difference = self.holdings.digest.difference(ours);
        let is_unchanged = std::mem::replace(&mut self.last_difference, difference) == difference;
        self.fruitless_turns = if is_unchanged { self.fruitless_turns.saturating_add(1) } else { 1 };
        self.last_turn = Some(now);
        self.has_more = false;
    }
}

/// The end of a spell of floods, which a turn waits for. Most of what it would fetch is on its
/// way, or soon outdated.
#[derive(Clone, Copy, Default)]
pub struct Lull {
    pub begins: Time,
    /// A turn waits no longer than this after the last turn.
    pub longest_wait: Duration,
}

/// What a turn is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Outline,
    Handover,
}

struct Turn {
    link: LinkId,
    stage: Stage,
    patience: Duration,
    /// Whether the strain is to rise if the turn brings anything.
    strains_if_fruitful: bool,
    shows_congestion_if_given_up: bool,
    began: Time,
    /// The time at which it is given up, unless something of use comes.
    until: Time,
}

pub struct CatchUp {
    has_link_layer: bool,
    partners: BTreeMap<LinkId, Partner>,
    turn: Option<Turn>,
    /// The end of the last turn.
    last_turn: Option<Time>,
    strain: Strain,
    /// No partner is worth a turn before this.
    due: Time,
}

impl CatchUp {
    pub fn new(has_link_layer: bool) -> Self {
        Self {
            has_link_layer,
            partners: BTreeMap::new(),
            turn: None,
            last_turn: None,
            strain: Strain::default(),
            due: Time::NEVER,
        }
    }

    /// Forgets the neighbours that are not on the sorted `links`.
    pub fn retain(&mut self, now: Time, links: &[LinkId]) {
        self.partners.retain(|link, _| links.binary_search(link).is_ok());
        if self.turn.as_ref().is_some_and(|turn| !self.partners.contains_key(&turn.link)) {
            self.end_turn(now);
        }
    }

    pub fn handle_digest(&mut self, now: Time, link: LinkId, holdings: Holdings, ours: Holdings) {
        let partner = self.partners.entry(link).or_insert(Partner {
            holdings,
            told_at: now,
            has_more: false,
            last_turn: None,
            last_difference: Digest::default(),
            fruitless_turns: 0,
        });
        if std::mem::replace(&mut partner.holdings, holdings) != holdings {
            partner.told_at = now;
            partner.has_more = false;
        }
        self.due = self.due.min(partner.ready_at(ours));
        let is_finished =
            |turn: &&Turn| turn.link == link && turn.stage == Stage::Handover && holdings.weight.is_some();
        if let Some(turn) = self.turn.as_ref().filter(is_finished) {
            self.strain.handle_repaired(now, now - turn.began);
            self.end_turn(now);
        }
        if self.partners.values().all(|partner| partner.holdings.digest == ours.digest) {
            self.strain.ease(now);
        }
    }

    /// Records that the summary of the neighbour on `link` lists something that we lack.
    pub fn handle_offer(&mut self, now: Time, link: LinkId) {
        if let Some(partner) = self.partners.get_mut(&link) {
            partner.has_more = true;
            self.review_by(now + DELAY);
        }
    }

    /// Has the neighbours' digests compared with ours again by `deadline`.
    pub fn review_by(&mut self, deadline: Time) {
        self.due = self.due.min(deadline);
    }

    /// Returns what we are waiting for from the neighbour on `link`, if it has the turn.
    pub fn stage_with(&self, link: LinkId) -> Option<Stage> {
        self.turn.as_ref().filter(|turn| turn.link == link).map(|turn| turn.stage)
    }

    /// Records that something of use has come on `link`, after which its turn waits for the handover.
    pub fn handle_progress(&mut self, now: Time, link: LinkId, stage: Stage) {
        if let Some(turn) = self.turn.as_mut().filter(|turn| turn.link == link && turn.stage == stage) {
            if std::mem::take(&mut turn.strains_if_fruitful) {
                self.strain.raise(now);
            }
            turn.stage = Stage::Handover;
            turn.until = (now + turn.patience).min(turn.began + LONGEST_TURN);
        }
    }

    pub fn end_turn(&mut self, now: Time) {
        self.turn = None;
        self.last_turn = Some(now);
        self.review_by(now);
    }

    /// Returns the gap that repairs have made necessary.
    pub fn strain(&self, now: Time) -> Duration {
        self.strain.gap(now)
    }

    pub fn is_congested(&self) -> bool {
        self.strain.is_congested()
    }

    pub fn deadline(&self) -> Time {
        self.turn.as_ref().map_or(self.due, |turn| turn.until)
    }

    /// Begins a turn if one is due, and returns its link and its first stage.
    ///
    /// If `needs_outline` is not set, our whole summary is as short as an outline.
    pub fn poll(
        &mut self,
        now: Time,
        ours: Holdings,
        lull: Lull,
        needs_outline: bool,
    ) -> Option<(LinkId, Stage)> {
        if now < self.deadline() {
            return None;
        }
        if let Some(turn) = &self.turn {
            if turn.shows_congestion_if_given_up {
                self.strain.handle_unanswered();
            }
            self.end_turn(now);
        }
        let allowed_at = self.last_turn.map_or(Time::ZERO, |last_turn| {
            (last_turn + self.strain.gap(now)).max(lull.begins.min(last_turn + lull.longest_wait))
        });
        let ready_at = self.partners.values().map(|partner| partner.ready_at(ours)).min();
        self.due = ready_at.unwrap_or(Time::NEVER).max(allowed_at);
        if now < self.due {
            return None;
        }
        // The turn goes to whoever has waited longest, and among new neighbours to the one that
        // holds the most.
        let ready = self.partners.iter_mut().filter(|(_, partner)| partner.ready_at(ours) <= now);
        let (&link, partner) = ready
            .min_by_key(|(_, partner)| (partner.last_turn, std::cmp::Reverse(partner.holdings.weight)))?;
        let is_repair = partner.last_turn.is_some();
        partner.record_turn(now, ours.digest);
        // tunhop 0.1 can differ for an hour, since it keeps what a revocation has purged here. Nor does it
        // show how quick a turn was, which is what would bound the strain.
        let knows_outlines = partner.holdings.weight.is_some();
        let strains_if_fruitful = is_repair && !knows_outlines;
        if is_repair && knows_outlines && partner.fruitless_turns <= EAGER_TURNS {
            self.strain.raise(now);
        }
        let stage = if knows_outlines && needs_outline { Stage::Outline } else { Stage::Handover };
        let patience =
            if knows_outlines { PATIENCE.max(self.strain.gap(now)) } else { PATIENCE_WITHOUT_DIGEST };
        // Above a link layer the link's window slows down instead. Every turn with tunhop 0.1
        // ends by being given up.
        let shows_congestion_if_given_up = knows_outlines && !self.has_link_layer;
        self.turn = Some(Turn {
            link,
            stage,
            patience,
            strains_if_fruitful,
            shows_congestion_if_given_up,
            began: now,
            until: now + patience,
        });
        Some((link, stage))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{host, seconds};

    #[test]
    fn a_lasting_difference_with_an_old_neighbor_raises_no_strain_and_gets_few_turns_while_the_mesh_changes()
    {
        let link = LinkId { local: host(1), remote: host(2) };
        let mut catch_up = CatchUp::new(true);
        let mut turns = 0;
        for second in 0..600 {
            let now = seconds(second);
            let ours = Holdings { digest: Digest(second), weight: Some(second) };
            catch_up.handle_digest(now, link, Holdings { digest: Digest(second ^ 1), weight: None }, ours);
            turns += usize::from(catch_up.poll(now + DELAY, ours, Lull::default(), false).is_some());
            assert_eq!(catch_up.strain(now), Strain::default().gap(now));
        }
        assert!((10..30).contains(&turns), "{turns}");
    }
}
