//! All that a running member needs to prove who it is.

use std::sync::Arc;

use super::{Certificate, Mesh, NodeKey, Version};

/// The mesh's keys, the node's own key, and its certificate for that key.
#[derive(Clone)]
pub struct Identity {
    pub mesh: Mesh,
    pub key: NodeKey,
    pub certificate: Arc<Certificate>,
    /// When this run began, in milliseconds since 1970. It only breaks ties, so a wrong clock does no harm.
    pub started: u64,
    /// The release that the node runs. It is given, so that a simulation's bytes do not change with it.
    pub version: Version,
}
