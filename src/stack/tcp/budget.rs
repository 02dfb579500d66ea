//! Memory for connections' buffers.
//!
//! smoltcp cannot resize a buffer, so each is large, and costs only the pages that hold data. A few busy
//! connections can fill theirs; when many are busy, each is held to a small share.

use std::cell::Cell;
use std::rc::Rc;

/// Enough for 300 Mbit/s at 50 ms.
pub const BUFFER_SIZE: usize = 2 << 20;
const TOTAL: usize = 64 << 20;
/// What each direction of a connection may use whatever the others do.
const GUARANTEED: usize = 16 << 10;

#[derive(Default)]
pub struct Budget(Cell<usize>);

/// One buffer's part of the budget, given back when dropped.
pub struct Share {
    budget: Rc<Budget>,
    used: usize,
}

impl Share {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { budget: budget.clone(), used: 0 }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// How much the buffer may hold now: at most an eighth of what is left, so that some always is.
    pub fn limit(&self) -> usize {
        let others = self.budget.0.get() - self.used;
        (TOTAL.saturating_sub(others) / 8).clamp(GUARANTEED, BUFFER_SIZE)
    }

    pub fn set_used(&mut self, used: usize) {
        self.budget.0.set(self.budget.0.get() - self.used + used);
        self.used = used;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set_used(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_buffers_stay_within_the_total_and_their_guarantees() {
        let budget = Rc::default();
        let mut shares: Vec<_> = (0..4000).map(|_| Share::new(&budget)).collect();
        shares.iter_mut().for_each(|share| share.set_used(share.limit()));
        assert_eq!((shares[0].used, shares[3999].used), (BUFFER_SIZE, GUARANTEED));
        assert!(budget.0.get() <= TOTAL + 4000 * GUARANTEED);
        drop(shares);
        assert_eq!(Share::new(&budget).limit(), BUFFER_SIZE);
    }
}
