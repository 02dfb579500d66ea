//! A queue of bytes whose memory grows and shrinks with need.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use super::budget::{Budget, Share};

/// A ring of bytes, whose memory is charged to a budget.
pub struct Buffer {
    bytes: VecDeque<u8>,
    /// The most bytes that were queued at once since the last `shrink`.
    peak: usize,
    /// The memory that the buffer's owner uses to keep track of the bytes. It is charged too.
    overhead: usize,
    share: Share,
}

impl Buffer {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { bytes: VecDeque::new(), peak: 0, overhead: 0, share: Share::new(budget) }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The length that the budget allows at present. It falls when other buffers grow.
    pub fn limit(&self) -> usize {
        self.share.limit().saturating_sub(self.overhead)
    }

    pub fn has_memory(&self) -> bool {
        self.bytes.capacity() + self.overhead > 0
    }

    pub fn set_overhead(&mut self, overhead: usize) {
        self.overhead = overhead;
        self.charge();
    }

    /// Writes `data` at `offset`. A gap before it reads as zeros until it is written too.
    pub fn write_at(&mut self, offset: usize, data: &[u8]) {
        self.reserve(offset + data.len());
        if offset > self.len() {
            self.bytes.resize(offset, 0);
        }
        let (inside, beyond) = data.split_at(data.len().min(self.len() - offset));
        let (front, back) = self.bytes.as_mut_slices();
        let [in_front, in_back] = split(offset..offset + inside.len(), front.len());
        let (for_front, for_back) = inside.split_at(in_front.len());
        front[in_front].copy_from_slice(for_front);
        back[in_back].copy_from_slice(for_back);
        self.bytes.extend(beyond);
        self.peak = self.peak.max(self.len());
    }

    /// The bytes in `range`, which come in two pieces where the ring wraps.
    pub fn slices(&self, range: Range<usize>) -> [&[u8]; 2] {
        let (front, back) = self.bytes.as_slices();
        let [in_front, in_back] = split(range, front.len());
        [&front[in_front], &back[in_back]]
    }

    /// Removes the first `count` bytes.
    pub fn advance(&mut self, count: usize) {
        self.bytes.drain(..count);
        // Other buffers need the memory, so it cannot wait for the next `shrink`.
        if self.bytes.is_empty() && self.bytes.capacity() > self.share.limit() {
            self.bytes = VecDeque::new();
            self.charge();
        }
    }

    /// Frees the memory that has not been needed since the last call.
    /// Returns whether the next call may free more even if the buffer is not used until then.
    pub fn shrink(&mut self) -> bool {
        self.bytes.shrink_to(2 * self.peak);
        self.charge();
        let has_fallen = self.len() < self.peak;
        self.peak = self.len();
        has_fallen
    }

    /// Doubles the memory until `length` fits, but not beyond the limit unless `length` itself is.
    fn reserve(&mut self, length: usize) {
        if length > self.bytes.capacity() {
            let capacity = length.next_power_of_two().min(self.limit()).max(length);
            self.bytes.reserve_exact(capacity - self.len());
            self.charge();
        }
    }

    fn charge(&mut self) {
        self.share.set_used(self.bytes.capacity() + self.overhead);
    }
}

/// Divides `range` between the two pieces of a ring, of which the first has `front_size` bytes.
fn split(range: Range<usize>, front_size: usize) -> [Range<usize>; 2] {
    [
        range.start.min(front_size)..range.end.min(front_size),
        range.start.saturating_sub(front_size)..range.end.saturating_sub(front_size),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_a_vector_would_across_wraps_gaps_and_shrinking() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut buffer = Buffer::new(&Rc::default());
        let mut model = Vec::new();
        for _ in 0..5000 {
            let offset = rng.usize(..model.len() + 20);
            let data = vec![rng.u8(1..); rng.usize(..40)];
            buffer.write_at(offset, &data);
            model.resize(model.len().max(offset + data.len()), 0);
            model[offset..][..data.len()].copy_from_slice(&data);

            let count = rng.usize(..=model.len().min(30));
            buffer.advance(count);
            model.drain(..count);
            if rng.u8(..) == 0 {
                buffer.shrink();
            }
            let start = rng.usize(..=model.len());
            assert_eq!(buffer.slices(start..model.len()).concat(), model[start..]);
        }
    }

    #[test]
    fn memory_that_went_unused_for_a_whole_period_is_freed() {
        let budget = Rc::default();
        let mut buffer = Buffer::new(&budget);
        buffer.write_at(0, &[7; 100_000]);
        buffer.advance(100_000);
        assert!(buffer.shrink());
        assert_eq!(budget.used(), 1 << 17);
        assert!(!buffer.shrink());
        assert_eq!(budget.used(), 0);
    }
}
