//! The one table that names the routing modes and builds them.

use fastrand::Rng;

use super::hooks::{ModeSettings, Properties, RoutingMode};
use super::{cluster, fisheye, flat, reactive};

/// How routes beyond the neighbourhood are found. The numbers are those that a node info carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Olsr = 0,
    Fisheye = 1,
    Cluster = 2,
    Reactive = 3,
}

/// All that the rest of the program knows of one mode.
struct Row {
    mode: Mode,
    /// The value of `routing.mode` that selects it.
    name: &'static str,
    properties: Properties,
    build: fn(ModeSettings, &mut Rng) -> Box<dyn RoutingMode>,
}

/// Every mode, in the order of its number.
const TABLE: [Row; 4] = [
    Row { mode: Mode::Olsr, name: "olsr", properties: flat::PROPERTIES, build: flat::build },
    Row { mode: Mode::Fisheye, name: "fisheye", properties: fisheye::PROPERTIES, build: fisheye::build },
    Row { mode: Mode::Cluster, name: "cluster", properties: cluster::PROPERTIES, build: cluster::build },
    Row { mode: Mode::Reactive, name: "reactive", properties: reactive::PROPERTIES, build: reactive::build },
];

impl Mode {
    /// Every mode in the order of its number, with its name.
    pub const ALL: [(&str, Self); TABLE.len()] = {
        let mut all = [("", Self::Olsr); TABLE.len()];
        let mut index = 0;
        while index < TABLE.len() {
            assert!(TABLE[index].mode as usize == index, "the table is in the order of the modes' numbers");
            all[index] = (TABLE[index].name, TABLE[index].mode);
            index += 1;
        }
        all
    };

    fn row(self) -> &'static Row {
        &TABLE[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.row().name
    }

    /// Returns the state of this mode for a new router.
    pub fn build(self, settings: ModeSettings, rng: &mut Rng) -> Box<dyn RoutingMode> {
        (self.row().build)(settings, rng)
    }

    /// Whether nodes in the two modes can route through each other. Modes in which every TC reaches every
    /// node differ only in when TCs are sent, so they mix.
    pub fn works_with(self, other: Self) -> bool {
        self == other || (self.knows_whole_topology() && other.knows_whole_topology())
    }

    /// Whether every node learns the advertised links of the whole mesh.
    pub fn knows_whole_topology(self) -> bool {
        self.row().properties.knows_whole_topology
    }

    /// Whether routes beyond the neighbours are found only when a packet needs them.
    pub fn finds_routes_on_demand(self) -> bool {
        self.row().properties.finds_routes_on_demand
    }

    /// Whether routes depend on the metric, so that all nodes must agree on it.
    pub fn uses_metric(self) -> bool {
        self.row().properties.uses_metric
    }

    /// Whether nodes elect clusterheads.
    pub fn has_clusters(self) -> bool {
        self.row().properties.has_clusters
    }

    /// Returns how many bytes the mode adds to each HELLO of an IPv4 network.
    pub fn hello_overhead(self) -> usize {
        self.row().properties.hello_overhead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_olsr_and_fisheye_share_a_mesh() {
        let mut mixed = Vec::new();
        for (name, mode) in Mode::ALL {
            for (other_name, other) in Mode::ALL {
                if mode != other && mode.works_with(other) {
                    mixed.push((name, other_name));
                }
            }
        }
        assert_eq!(mixed, [("olsr", "fisheye"), ("fisheye", "olsr")]);
    }
}
