//! The Topology Set (sections 4.4 and 9.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Sequence;
use crate::time::Time;

/// T_last_addr, then T_dest_addr, to T_seq and what else is said of the link, such as its cost.
#[derive(Default)]
pub struct TopologySet<Label = ()>(pub Tuples<IpAddr, (Sequence, Label)>);

impl<Label: Copy + PartialEq> TopologySet<Label> {
    /// Section 9.5, steps 2 to 4.
    pub fn record(
        &mut self,
        originator: IpAddr,
        ansn: Sequence,
        links: impl ExactSizeIterator<Item = (IpAddr, Label)>,
        mut expires: Time,
    ) {
        // Step 3 leaves all tuples of one originator with one ANSN.
        if let Some((&(known, _), promised)) = self.0.any_of(originator) {
            // Deviation, as in olsrd: the RFC would ignore a restarted node for as long as its last TC is valid.
            if ansn.straggles_behind(known) {
                return;
            }
            if known != ansn {
                self.0.remove_owner(originator);
            }
            // Deviation: a TC never shortens a validity. A node at the rim of a fisheye's ring hears
            // some of its short-lived TCs and not others, and must last until the next from further out.
            expires = expires.max(promised);
        }
        self.0.insert_all(originator, links.map(|(neighbor, label)| (neighbor, (ansn, label))), expires);
    }

    pub fn advertises(&self, last_hop: IpAddr, destination: IpAddr) -> bool {
        self.0.of(last_hop).any(|(advertised, _)| advertised == destination)
    }

    pub fn advertised_by(&self, last_hop: IpAddr) -> impl Iterator<Item = (IpAddr, Label)> {
        self.0.of(last_hop).map(|(destination, &(_, label))| (destination, label))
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
