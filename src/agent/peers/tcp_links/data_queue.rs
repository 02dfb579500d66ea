//! The fair queue in which data frames wait for one TCP connection.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::framing;
use crate::forward::queue::{FairQueue, LinkRate, Refill};
use crate::forward::{Class, FlowBucket, Label, Run};
use crate::os::host;
use crate::overlay::{Counters, DropReason};
use crate::packet::Ecn;
use crate::sync::lock;
use crate::time::Time;

/// Any thread may push, and the connection's task takes.
pub struct DataQueue {
    state: Mutex<State>,
    pushed: Notify,
}

struct State {
    queue: FairQueue,
    rate: LinkRate,
    /// When the last burst was taken.
    taken_at: Time,
}

impl DataQueue {
    pub fn new(counters: Arc<Counters>) -> Self {
        let now = host::now();
        let state = State { queue: FairQueue::new(counters), rate: LinkRate::new(now), taken_at: now };
        Self { state: Mutex::new(state), pushed: Notify::new() }
    }

    pub fn classify(&self, flow: FlowBucket) -> Result<Class, DropReason> {
        let state = lock(&self.state);
        state.queue.classify(&state.rate, flow)
    }

    /// Copies the frames of `run`, which lies in `buffer`.
    pub fn push(&self, buffer: &[u8], run: &Run) -> Result<(), DropReason> {
        // A stream has no header for each frame that could hold a congestion mark, so a drop must stand for
        // one, whether it is an earlier hop's or this queue's.
        if run.label.ecn == Ecn::CONGESTION_EXPERIENCED {
            return Err(DropReason::Congested);
        }
        let run = Run { label: Label { ecn: Ecn::NOT_CAPABLE, ..run.label }, ..run.clone() };
        let State { queue, rate, .. } = &mut *lock(&self.state);
        queue.push(host::now(), rate, buffer, &run);
        self.pushed.notify_one();
        Ok(())
    }

    /// Waits for frames, and appends a burst of them to `stream`. Returns how many unsent bytes the kernel
    /// may hold at the link's present rate. It is cancel safe.
    pub async fn take_burst(&self, stream: &mut Vec<u8>) -> usize {
        let has_backlog = !lock(&self.state).queue.is_empty();
        while lock(&self.state).queue.is_empty() {
            self.pushed.notified().await;
        }
        let State { queue, rate, taken_at } = &mut *lock(&self.state);
        let now = host::now();
        let writing_time = now - std::mem::replace(taken_at, now);
        if has_backlog {
            // TCP keeps a window in flight beyond what is unsent, so it has not run dry.
            rate.record_refill(writing_time, Refill::InTime);
        }
        queue.pop_burst(now, rate, |_, _, frame| framing::encode(frame, stream));
        rate.record_sent(now, stream.len());
        rate.kernel_bytes()
    }
}
