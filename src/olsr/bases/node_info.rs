//! The set of each originator's latest node info. It is not in the RFC.

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::wire::Bytes;
use crate::time::Time;

const MAX_NODE_INFOS: usize = 1 << 14;

/// What the layer above says about each other node. The router does not read it.
#[derive(Default)]
pub struct NodeInfoSet {
    /// The owner is the originator, which has one tuple.
    pub tuples: Tuples<(), Bytes, MAX_NODE_INFOS>,
}

impl NodeInfoSet {
    pub fn record(&mut self, originator: IpAddr, node_info: Bytes, expires: Time) {
        self.tuples.insert(originator, (), node_info, expires);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Bytes)> {
        self.tuples.iter().map(|(originator, (), node_info)| (originator, node_info))
    }
}
