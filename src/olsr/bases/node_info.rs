//! Each originator's latest node info for the layer above. Not in the RFC.

use std::net::IpAddr;

use super::tuples::Tuples;
use crate::olsr::tuning::MAX_NODE_INFOS;
use crate::olsr::wire::Bytes;
use crate::time::Time;

#[derive(Default)]
pub struct NodeInfoSet(pub Tuples<(), Bytes, MAX_NODE_INFOS>);

impl NodeInfoSet {
    pub fn record(&mut self, originator: IpAddr, node_info: Bytes, expires: Time) {
        self.0.insert(originator, (), node_info, expires);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Bytes)> {
        self.0.iter().map(|(originator, (), node_info)| (originator, node_info))
    }
}
