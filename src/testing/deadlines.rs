//! The next deadline of each machine in a simulation, kept sorted so that no step scans all machines.

use std::collections::BTreeSet;

use crate::time::Time;

/// One deadline for each machine, by the machine's index.
#[derive(Default)]
pub struct Deadlines {
    by_machine: Vec<Time>,
    by_time: BTreeSet<(Time, usize)>,
}

impl Deadlines {
    /// Adds the deadline of a new machine, which takes the next index.
    pub fn push(&mut self, deadline: Time) {
        self.by_time.insert((deadline, self.by_machine.len()));
        self.by_machine.push(deadline);
    }

    pub fn set(&mut self, machine: usize, deadline: Time) {
        let previous = self.by_machine[machine];
        if deadline != previous {
            self.by_time.remove(&(previous, machine));
            self.by_time.insert((deadline, machine));
            self.by_machine[machine] = deadline;
        }
    }

    /// Returns the earliest deadline and its machine. The lowest index wins a tie.
    pub fn earliest(&self) -> Option<(Time, usize)> {
        self.by_time.first().copied()
    }
}
