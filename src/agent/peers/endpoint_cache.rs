//! Keeps the members' last endpoints in the state folder, so that a restarted node can dial them at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tracing::warn;

use crate::agent::members::state::State;
use crate::node::{Node, Remembered};
use crate::time::Time;

pub struct EndpointCache {
    state: Arc<State>,
    /// The endpoints as they were when last restored or handed out for saving.
    saved: Vec<Remembered>,
    /// Whether the last write has failed.
    has_failed: Arc<AtomicBool>,
}

/// A write to the state folder. It blocks, so the caller chooses the thread for it.
pub struct PendingSave {
    state: Arc<State>,
    members: Vec<Remembered>,
    has_failed: Arc<AtomicBool>,
}

impl EndpointCache {
    /// Gives `node` the endpoints that the last run saved.
    pub fn restore(now: Time, state: Arc<State>, node: &mut Node) -> Self {
        node.recall(now, state.remembered());
        Self { state, saved: node.remembered(), has_failed: Arc::default() }
    }

    /// Returns the write that is needed, if the node's endpoints have changed or the last one has failed.
    pub fn poll_save(&mut self, node: &Node) -> Option<PendingSave> {
        let members = node.remembered();
        if members == self.saved && !self.has_failed.load(Relaxed) {
            return None;
        }
        self.saved.clone_from(&members);
        Some(PendingSave { state: self.state.clone(), members, has_failed: self.has_failed.clone() })
    }
}

impl PendingSave {
    pub fn write(self) {
        let outcome = self.state.store_remembered(self.members);
        let had_failed = self.has_failed.swap(outcome.is_err(), Relaxed);
        if let (Err(error), false) = (outcome, had_failed) {
            warn!("cannot save the members' endpoints: {error}");
        }
    }
}
