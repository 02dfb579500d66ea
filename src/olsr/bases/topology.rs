//! The Topology Set (sections 4.4 and 9.5).

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Sequence;
use crate::olsr::wire::Tc;
use crate::time::Time;

/// T_last_addr, then T_dest_addr, to T_seq.
#[derive(Default)]
pub struct TopologySet(pub Tuples<IpAddr, Sequence>);

impl TopologySet {
    /// Section 9.5, steps 2 to 4.
    pub fn record(&mut self, originator: IpAddr, tc: &Tc, expires: Time) {
        // Step 3 leaves all tuples of one originator with one ANSN.
        let known = self.0.of(originator).next().map(|(_, &ansn)| ansn);
        match known {
            Some(ansn) if ansn.is_newer_than(tc.ansn) => return,
            Some(ansn) if ansn != tc.ansn => self.0.remove_owner(originator),
            _ => {}
        }
        for &neighbor in &tc.neighbors {
            self.0.insert(originator, neighbor, tc.ansn, expires);
        }
    }

    pub fn advertised_by(&self, last_hop: IpAddr) -> impl Iterator<Item = IpAddr> {
        self.0.of(last_hop).map(|(destination, _)| destination)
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
            topology.record(
                host(1),
                &Tc { ansn: Sequence(ansn), neighbors: vec![host(neighbor)] },
                Time::NEVER,
            );
            topology.advertised_by(host(1)).collect::<Vec<_>>()
        };
        assert_eq!(after(65535, 2), [host(2)]);
        assert_eq!(after(65535, 3), [host(2), host(3)]);
        assert_eq!(after(0, 4), [host(4)]);
        assert_eq!(after(65535, 2), [host(4)]);
    }
}
