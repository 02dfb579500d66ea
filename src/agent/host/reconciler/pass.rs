//! One pass of the reconciler: its way to the kernel, and its record of what it did and could not do.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use crate::agent::host::wanted::{Fault, Outcome};
use crate::os::netlink::{self, Netlink};

/// A pass tells of no more changes, repairs and faults than this of each.
const MAX_TOLD: usize = 64;

/// Something that the kernel has a set of, such as a route.
pub trait Item: Ord {
    /// Returns what the log calls it.
    fn describe(&self) -> String;
    fn is_ipv6(&self) -> bool;
    fn add(&self, netlink: &Netlink) -> io::Result<()>;
    fn delete(&self, netlink: &Netlink) -> io::Result<()>;
}

/// Why something is done.
#[derive(Clone, Copy)]
pub enum Occasion {
    /// The wanted state has changed.
    Change,
    /// Somebody else has changed the host.
    Repair,
}

impl Occasion {
    pub fn repair_if(is_repair: bool) -> Self {
        if is_repair { Self::Repair } else { Self::Change }
    }
}

pub struct Pass<'a> {
    pub netlink: &'a Netlink,
    outcome: Outcome,
}

impl<'a> Pass<'a> {
    pub fn new(netlink: &'a Netlink) -> Self {
        Self { netlink, outcome: Outcome::default() }
    }

    pub fn fault_count(&self) -> usize {
        self.outcome.faults.len()
    }

    /// Turns the `observed` items into the `wanted` ones. It adds before it deletes, so that no packet slips
    /// past. `before` is what the last pass wanted.
    pub fn converge<T: Item>(
        &mut self,
        observed: &BTreeSet<T>,
        wanted: &BTreeSet<T>,
        before: Option<&BTreeSet<T>>,
    ) {
        for item in wanted.difference(observed) {
            let occasion = Occasion::repair_if(before.is_some_and(|before| before.contains(item)));
            match item.add(self.netlink) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) if item.is_ipv6() && netlink::is_unsupported(&error) => {}
                outcome => self.record(occasion, format!("add {}", item.describe()), outcome),
            }
        }
        for item in observed.difference(wanted) {
            let occasion = Occasion::repair_if(before.is_some_and(|before| !before.contains(item)));
            match item.delete(self.netlink) {
                Err(error) if netlink::is_absent(&error) => {}
                outcome => self.record(occasion, format!("remove {}", item.describe()), outcome),
            }
        }
    }

    /// Records an attempt. `action` completes the words "had to" and "cannot".
    pub fn record(&mut self, occasion: Occasion, action: String, outcome: io::Result<()>) {
        match (outcome, occasion) {
            (Ok(()), Occasion::Change) => self.outcome.changes.push(action),
            (Ok(()), Occasion::Repair) => self.outcome.repairs.push(action),
            (Err(error), _) => self.fail_to(&action, &error),
        }
    }

    pub fn fail_to(&mut self, action: &str, error: &io::Error) {
        let remedy = if error.kind() == ErrorKind::PermissionDenied {
            "do that as root, or run the node with CAP_NET_ADMIN"
        } else {
            "the node keeps trying; restart it if this lasts"
        };
        self.fail(format!("cannot {action}: {error}"), remedy);
    }

    pub fn fail(&mut self, cause: String, remedy: &str) {
        self.outcome.faults.push(Fault { cause, remedy: remedy.into() });
    }

    pub fn finish(mut self) -> Outcome {
        self.outcome.changes.truncate(MAX_TOLD);
        self.outcome.repairs.truncate(MAX_TOLD);
        self.outcome.faults.truncate(MAX_TOLD);
        self.outcome
    }
}
