//! The fair queue in which data frames wait for one TCP connection.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::framing;
use crate::forward::queue::{FairQueue, LinkRate};
use crate::forward::{Label, Run};
use crate::os::host;
use crate::overlay::Counters;
use crate::packet::Ecn;

/// Any thread may push, and the connection's task takes.
pub struct DataQueue {
    state: Mutex<State>,
    pushed: Notify,
}

struct State {
    queue: FairQueue,
    rate: LinkRate,
}

impl DataQueue {
    pub fn new(counters: Arc<Counters>) -> Self {
        let state = State { queue: FairQueue::new(counters), rate: LinkRate::new(host::now()) };
        Self { state: Mutex::new(state), pushed: Notify::new() }
    }

    /// Copies the frames of `run`, which lies in `buffer`.
    pub fn push(&self, buffer: &[u8], run: &Run) {
        // A stream has no header for each frame that could take a congestion mark, so CoDel must drop.
        let run = Run { label: Label { ecn: Ecn::NOT_CAPABLE, ..run.label }, ..run.clone() };
        let State { queue, rate } = &mut *self.lock();
        queue.push(host::now(), rate, buffer, &run);
        self.pushed.notify_one();
    }

    /// Waits for frames, and appends a burst of them to `stream`. Returns how many unsent bytes the kernel may
    /// hold at the link's present rate. It is cancel safe.
    pub async fn take_burst(&self, stream: &mut Vec<u8>) -> usize {
        while self.lock().queue.is_empty() {
            self.pushed.notified().await;
        }
        let State { queue, rate } = &mut *self.lock();
        let now = host::now();
        queue.pop_burst(now, rate, |_, _, frame| framing::encode(frame, stream));
        rate.record_sent(now, stream.len());
        rate.kernel_bytes()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
