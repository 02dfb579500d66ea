//! Keeps a list of signed statements equal at two neighbours.
//!
//! They compare tallies, which are digests of their lists, and send each other turns of the list until those
//! agree. That repairs losses, and brings up to date whoever was away.

use std::time::Duration;

use crate::time::Time;

/// The whole list is sent this often at full pace while neither tally changes. Loss no longer explains the
/// difference then: the neighbour's list is full, or it holds what this version cannot read.
const EAGER_ROUNDS: u32 = 8;
/// The pause after each further round doubles between these.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(600);

/// How far one neighbour's list is known to agree with ours.
#[derive(Default)]
pub struct ListSync {
    /// The tally that the neighbour last told. Until it tells one, its list is taken to be empty, with zero.
    tally: Option<u64>,
    /// Where in the list the next turn starts.
    position: usize,
    /// The neighbour's tally and ours at the last turn.
    last_tallies: [u64; 2],
    /// How many turns there have been since either tally changed.
    fruitless_turns: u32,
    paused_until: Time,
}

impl ListSync {
    pub fn handle_tally(&mut self, tally: u64) {
        self.tally = Some(tally);
    }

    pub fn has_told_tally(&self) -> bool {
        self.tally.is_some()
    }

    /// Returns the items of `list` to send next, or `None` if the tallies agree or no turn is due.
    ///
    /// A tally does not tell which items the neighbour lacks, so the turns go round the whole list.
    pub fn next_turn<List: ExactSizeIterator + Clone>(
        &mut self,
        now: Time,
        own_tally: u64,
        list: List,
        per_turn: usize,
    ) -> Option<impl Iterator<Item = List::Item> + use<List>> {
        let tally = self.tally.unwrap_or(0);
        if std::mem::replace(&mut self.last_tallies, [tally, own_tally]) != [tally, own_tally] {
            self.fruitless_turns = 0;
            self.paused_until = Time::ZERO;
        }
        if tally == own_tally || now < self.paused_until {
            return None;
        }
        let length = list.len();
        self.count_turn(now, length.div_ceil(per_turn).max(1) as u32);
        let start = self.position.checked_rem(length).unwrap_or(0);
        let count = per_turn.min(length);
        self.position = start + count;
        Some(list.cycle().skip(start).take(count))
    }

    /// Starts a pause if this turn ends a round beyond the eager ones.
    fn count_turn(&mut self, now: Time, turns_per_round: u32) {
        self.fruitless_turns += 1;
        if self.fruitless_turns.is_multiple_of(turns_per_round)
            && let Some(late_rounds) = (self.fruitless_turns / turns_per_round).checked_sub(EAGER_ROUNDS)
        {
            self.paused_until =
                now + MIN_PAUSE.saturating_mul(2u32.saturating_pow(late_rounds)).min(MAX_PAUSE);
        }
    }
}
