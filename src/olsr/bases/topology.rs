//! The Topology Set (sections 4.4 and 9.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::{Sequence, Tc};
use crate::time::Time;

/// What a topology tuple holds beside the link's two ends.
#[derive(PartialEq)]
pub struct Advertised<Label> {
    /// The ANSN of the message that advertised the link (T_seq).
    ansn: Sequence,
    label: Label,
}

/// The links that other nodes advertise. `Label` is what else they say of each link, such as its cost.
#[derive(Default)]
pub struct TopologySet<Label = ()> {
    /// The owner is T_last_addr, and the key is T_dest_addr.
    pub tuples: Tuples<IpAddr, Advertised<Label>>,
}

impl TopologySet {
    pub fn record_tc(&mut self, originator: IpAddr, tc: Tc, expires: Time) {
        self.record(originator, tc.ansn, tc.neighbors.into_iter().map(|neighbor| (neighbor, ())), expires);
    }
}

impl<Label: Copy + PartialEq> TopologySet<Label> {
    /// Processes a TC (section 9.5, steps 2 to 4).
    pub fn record(
        &mut self,
        originator: IpAddr,
        ansn: Sequence,
        links: impl ExactSizeIterator<Item = (IpAddr, Label)>,
        mut expires: Time,
    ) {
        // Step 3 leaves all tuples of one originator with one ANSN, so any of them will do.
        if let Some((known, known_until)) = self.tuples.any_of(originator) {
            // Deviation, as in olsrd: only an ANSN that is a little behind counts as old. The RFC would
            // ignore a restarted node for as long as its last TC is valid.
            if ansn.straggles_behind(known.ansn) {
                return;
            }
            if known.ansn != ansn {
                self.tuples.remove_owner(originator);
            }
            // Deviation: a TC never shortens a validity. A node at the rim of a fisheye's ring hears some of
            // the short-lived TCs and not others, and its tuples must last until the next that goes further.
            expires = expires.max(known_until);
        }
        let tuples = links.map(|(neighbor, label)| (neighbor, Advertised { ansn, label }));
        self.tuples.insert_all(originator, tuples, expires);
    }

    /// Whether `last_hop` advertises a link to `destination`.
    pub fn advertises(&self, last_hop: IpAddr, destination: IpAddr) -> bool {
        self.tuples.contains(last_hop, destination)
    }

    /// Returns the far end and the label of each link that `last_hop` advertises.
    pub fn advertised_by(&self, last_hop: IpAddr) -> impl Iterator<Item = (IpAddr, Label)> {
        self.tuples.of(last_hop).map(|(destination, link)| (destination, link.label))
    }

    /// Returns every link as its last hop, its destination and its label.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, IpAddr, Label)> {
        self.tuples.iter().map(|(last_hop, destination, link)| (last_hop, destination, link.label))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::host;

    #[test]
    fn parts_add_up_a_newer_ansn_replaces_and_an_older_is_ignored_across_the_wrap() {
        let mut topology = TopologySet::default();
        let mut after = |ansn, neighbor| {
            topology.record(host(1), Sequence(ansn), [(host(neighbor), ())].into_iter(), Time::NEVER);
            topology.advertised_by(host(1)).map(|(neighbor, ())| neighbor).collect::<Vec<_>>()
        };
        assert_eq!(after(65535, 2), [host(2)]);
        assert_eq!(after(65535, 3), [host(2), host(3)]);
        assert_eq!(after(0, 4), [host(4)]);
        assert_eq!(after(65535, 2), [host(4)]);
        assert_eq!(after(40_000, 5), [host(5)]);
    }
}
