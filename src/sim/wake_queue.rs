//! The timer queue that says which station to wake next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::time::Time;

/// The next wake-up of each node, earliest first.
///
/// An entry cannot be removed from a heap, so one that an earlier wake-up has replaced stays, and is skipped.
pub struct WakeQueue {
    entries: BinaryHeap<Reverse<(Time, usize)>>,
    /// The time of each node's valid entry.
    scheduled: Vec<Time>,
}

impl WakeQueue {
    pub fn new(nodes: usize) -> Self {
        Self { entries: BinaryHeap::new(), scheduled: vec![Time::NEVER; nodes] }
    }

    /// Makes sure that `node` is woken at `time` or earlier.
    pub fn schedule(&mut self, node: usize, time: Time) {
        if time < self.scheduled[node] {
            self.scheduled[node] = time;
            self.entries.push(Reverse((time, node)));
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.entries.peek().map_or(Time::NEVER, |&Reverse((time, _))| time)
    }

    /// Removes the earliest entry, and returns its node unless the entry has been replaced.
    pub fn pop(&mut self) -> Option<usize> {
        let Reverse((time, node)) = self.entries.pop()?;
        if self.scheduled[node] != time {
            return None;
        }
        self.scheduled[node] = Time::NEVER;
        Some(node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn only_the_earliest_request_wakes_a_node() {
        let mut queue = WakeQueue::new(1);
        for time in [2, 1, 3] {
            queue.schedule(0, seconds(time));
        }
        assert_eq!(queue.poll_timeout(), seconds(1));
        assert_eq!(queue.pop(), Some(0));
        assert_eq!(queue.pop(), None);
        assert_eq!(queue.poll_timeout(), Time::NEVER);
    }
}
