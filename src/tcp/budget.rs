//! Divides a fixed amount of memory among the buffers of all connections.
//!
//! A few busy connections can have large buffers. When many are busy, each is held to a small share.

use std::cell::Cell;
use std::rc::Rc;

/// No buffer grows beyond this, which is a round trip of 50 ms at 1.3 Gbit/s.
pub const MAX_BUFFER_SIZE: usize = 8 << 20;
/// The bytes that all buffers together may use, beyond their guarantees.
pub const TOTAL: usize = 64 << 20;
/// Each buffer may use this much, whatever the others do.
pub const GUARANTEED: usize = 16 << 10;
/// A buffer may take at most an eighth of what the others leave, so that some is always left.
const SHARE_DIVISOR: usize = 8;

/// The account of the bytes that all buffers use.
#[derive(Default)]
pub struct Budget {
    used: Cell<usize>,
}

impl Budget {
    #[cfg(any(test, feature = "fuzz"))]
    pub fn used(&self) -> usize {
        self.used.get()
    }
}

/// One buffer's part of the budget, which is given back when this is dropped.
pub struct Share {
    budget: Rc<Budget>,
    used: usize,
}

impl Share {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { budget: budget.clone(), used: 0 }
    }

    /// How much the buffer may hold now.
    pub fn limit(&self) -> usize {
        let others = self.budget.used.get() - self.used;
        (TOTAL.saturating_sub(others) / SHARE_DIVISOR).clamp(GUARANTEED, MAX_BUFFER_SIZE)
    }

    pub fn set_used(&mut self, used: usize) {
        self.budget.used.set(self.budget.used.get() - self.used + used);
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
        let budget = Rc::<Budget>::default();
        let mut shares: Vec<_> = (0..4000).map(|_| Share::new(&budget)).collect();
        for share in &mut shares {
            share.set_used(share.limit());
        }
        assert_eq!(shares[0].used, MAX_BUFFER_SIZE);
        assert_eq!(shares[3999].used, GUARANTEED);
        assert!(budget.used.get() <= TOTAL + 4000 * GUARANTEED);
        drop(shares);
        assert_eq!(Share::new(&budget).limit(), MAX_BUFFER_SIZE);
    }
}
