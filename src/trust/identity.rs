//! All that a running member needs to prove who it is.

use std::sync::Arc;

use super::{Certificate, Mesh, NodeKey};

/// The mesh's keys, the node's own key, and its certificate for that key.
#[derive(Clone)]
pub struct Identity {
    pub mesh: Mesh,
    pub key: NodeKey,
    pub certificate: Arc<Certificate>,
    /// When this run began, in milliseconds since 1970. It only breaks ties, so a wrong clock does no harm.
    pub started: u64,
}
