//! The clients that wait for something to come from the mesh: an inquiry's answer, or captured packets.

use std::collections::BTreeMap;

use serde_json::json;
use tokio::sync::broadcast;

use super::protocol::Captured;
use super::questions::Asker;
use crate::node::status::Echo;

/// A capture that falls this many packets behind is told so.
const CAPTURE_BACKLOG: usize = 1024;

pub struct WaitingClients {
    /// The clients of `ping` and `trace`, by the number of the inquiry that each waits for.
    inquirers: BTreeMap<u32, Asker>,
    captures: broadcast::Sender<Captured>,
}

impl WaitingClients {
    pub fn new() -> Self {
        Self { inquirers: BTreeMap::new(), captures: broadcast::Sender::new(CAPTURE_BACKLOG) }
    }

    pub fn wait_for_inquiry(&mut self, number: u32, asker: Asker) {
        self.inquirers.insert(number, asker);
    }

    /// Replies to the client that waits for this inquiry. `echo` is `None` if no answer came in time.
    pub fn finish_inquiry(&mut self, number: u32, echo: Option<Echo>) {
        if let Some(asker) = self.inquirers.remove(&number) {
            asker.send(Ok(json!(echo))).ok();
        }
    }

    /// Returns the channel that a client of `tunhop capture` subscribes to.
    pub fn captures(&self) -> broadcast::Sender<Captured> {
        self.captures.clone()
    }

    /// Gives an OLSR packet to every client that is capturing, if there are any.
    pub fn send_captured(&self, packet: Captured) {
        self.captures.send(packet).ok();
    }
}
