//! Keeps the members' last endpoints in the state folder, so that a restarted node can dial them at once.

use std::sync::Arc;

use tracing::warn;

use crate::agent::members::state::State;
use crate::node::{Node, Remembered};
use crate::time::Time;

pub struct EndpointCache {
    state: Arc<State>,
    /// The endpoints as they were when last restored or handed out for saving.
    saved: Vec<Remembered>,
}

/// A write to the state folder. It blocks, so the caller chooses the thread for it.
pub struct PendingSave {
    state: Arc<State>,
    members: Vec<Remembered>,
}

impl EndpointCache {
    /// Gives `node` the endpoints that the last run saved.
    pub fn restore(now: Time, state: Arc<State>, node: &mut Node) -> Self {
        node.recall(now, state.remembered());
        Self { state, saved: node.remembered() }
    }

    /// Returns the write that is needed, if the node's endpoints have changed since the last one.
    pub fn poll_save(&mut self, node: &Node) -> Option<PendingSave> {
        let members = node.remembered();
        if members == self.saved {
            return None;
        }
        self.saved.clone_from(&members);
        Some(PendingSave { state: self.state.clone(), members })
    }
}

impl PendingSave {
    pub fn write(self) {
        if let Err(error) = self.state.store_remembered(self.members) {
            warn!("cannot save the members' endpoints: {error}");
        }
    }
}
