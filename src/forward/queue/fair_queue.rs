//! The flow queues and the scheduler of FQ-CoDel (RFC 8290), behind a queue for what must go first.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::codel::Codel;
use super::link_rate::LinkRate;
use crate::forward::{Class, FlowBucket, Label, Run};
use crate::overlay::{Counters, DropReason, Endpoint, FULL_MTU, REPLAY_WINDOW};
use crate::packet::Ecn;
use crate::time::Time;

/// Control frames pass all data, so only this many may wait.
const MAX_CONTROL_DATAGRAMS: usize = 128;
/// Beyond this many bytes in a row, control frames get no more than data does, so that they cannot starve it.
const MAX_CONTROL_CREDIT: isize = 16 << 10;
/// The queue is nearly full when it has room for only this many datagrams, which is about one batch.
const HEADROOM: usize = 128;
/// A datagram that waited for many more would have fallen out of the receiver's replay window.
const MAX_WAIT_DATAGRAMS: usize = REPLAY_WINDOW as usize / 2;
/// A queue that has emptied keeps this many buffers, and the state of this many flows.
const KEPT_WHEN_EMPTY: usize = 256;
/// A full queue drops up to this many at once, so that the search for the longest flow is rare (section 4.1).
const MAX_OVERFLOW_DROPS: usize = 64;
/// A flow that has gone idle keeps room for this many datagrams.
const IDLE_FLOW_CAPACITY: usize = 4;

struct Datagram {
    endpoint: Endpoint,
    label: Label,
    bytes: Vec<u8>,
    queued_at: Time,
}

#[derive(Default)]
struct Flow {
    datagrams: VecDeque<Datagram>,
    /// The bytes that the flow may still send in its turn.
    credit: isize,
    /// Whether the flow is in one of the scheduler's two lists.
    is_scheduled: bool,
    codel: Codel,
}

/// The datagrams that wait for one link.
pub struct FairQueue {
    control: VecDeque<Datagram>,
    /// The bytes of control frames that may still pass data.
    control_credit: isize,
    unsorted: VecDeque<Datagram>,
    flows: FxHashMap<FlowBucket, Flow>,
    /// The flows in their first turn, which go before the others. So a sparse flow hardly waits.
    new_flows: VecDeque<FlowBucket>,
    old_flows: VecDeque<FlowBucket>,
    store: Store,
}

/// Counts the datagrams that wait, and keeps the buffers of those that have gone.
struct Store {
    waiting: usize,
    spare: Vec<Vec<u8>>,
    counters: Arc<Counters>,
}

impl Store {
    fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(FULL_MTU));
        bytes.clone_into(&mut buffer);
        self.waiting += 1;
        buffer
    }

    fn release(&mut self, datagram: Datagram) {
        self.waiting -= 1;
        self.spare.push(datagram.bytes);
    }

    fn discard(&mut self, datagram: Datagram, reason: DropReason) {
        self.counters.count(reason);
        self.release(datagram);
    }
}

impl FairQueue {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            control: VecDeque::new(),
            control_credit: MAX_CONTROL_CREDIT,
            unsorted: VecDeque::new(),
            flows: FxHashMap::default(),
            new_flows: VecDeque::new(),
            old_flows: VecDeque::new(),
            store: Store { waiting: 0, spare: Vec::new(), counters },
        }
    }

    pub fn len(&self) -> usize {
        self.store.waiting
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the class for a datagram of `bucket`. It is refused if the queue is nearly full
    /// and the flow has at least half of an equal share of that, or if too many datagrams of
    /// other flows would overtake it.
    ///
    /// Asking before sealing saves the work. It also keeps a flood from using up counters so fast that the
    /// datagrams of other flows fall out of the receiver's replay window while they wait.
    #[inline]
    pub fn classify(&self, rate: &LinkRate, bucket: FlowBucket) -> Result<Class, DropReason> {
        let scheduled = self.new_flows.len() + self.old_flows.len();
        // Flows take turns, so about this many datagrams leave until the last of this flow has.
        let wait = self.flows.get(&bucket).map_or(0, |flow| flow.datagrams.len() * scheduled);
        let is_nearly_full = self.len() + HEADROOM >= rate.queued_datagrams();
        if wait >= MAX_WAIT_DATAGRAMS || (is_nearly_full && wait >= self.len() / 2) {
            return Err(DropReason::QueueFull);
        }
        Ok(Class::Flow(bucket))
    }

    /// Copies the datagrams of `run`, which lies in `buffer`. If the queue is full, the longest flow makes
    /// room.
    pub fn push(&mut self, now: Time, rate: &LinkRate, buffer: &[u8], run: &Run) {
        for bytes in buffer[run.bytes.clone()].chunks(run.stride) {
            let has_room = match run.label.class {
                Class::Control => self.control.len() < MAX_CONTROL_DATAGRAMS,
                _ => self.len() < rate.queued_datagrams() || self.shorten_longest_flow(),
            };
            if !has_room {
                self.store.counters.count(DropReason::QueueFull);
                continue;
            }
            let datagram = Datagram {
                endpoint: run.endpoint,
                label: run.label,
                bytes: self.store.copy(bytes),
                queued_at: now,
            };
            match run.label.class {
                Class::Control => self.control.push_back(datagram),
                Class::Unsorted => self.unsorted.push_back(datagram),
                Class::Flow(bucket) => self.schedule(bucket, rate).datagrams.push_back(datagram),
            }
        }
    }

    /// Hands `send` the datagrams of one burst, in the order in which they are to leave.
    pub fn pop_burst(&mut self, now: Time, rate: &LinkRate, mut send: impl FnMut(&Endpoint, Label, &[u8])) {
        let burst = rate.burst_bytes();
        let target = rate.target_delay();
        let mut sent = 0;
        while sent + FULL_MTU <= burst
            && let Some(datagram) = self.pop(now, burst, target)
        {
            send(&datagram.endpoint, datagram.label, &datagram.bytes);
            sent += datagram.bytes.len();
            self.store.release(datagram);
        }
        if self.is_empty() {
            self.trim();
        }
    }

    /// Gives back the memory of a backlog that has gone.
    fn trim(&mut self) {
        self.store.spare.truncate(KEPT_WHEN_EMPTY);
        if self.flows.len() > KEPT_WHEN_EMPTY {
            self.flows = FxHashMap::default();
            self.new_flows.clear();
            self.old_flows.clear();
        }
    }

    fn schedule(&mut self, bucket: FlowBucket, rate: &LinkRate) -> &mut Flow {
        let flow = self.flows.entry(bucket).or_default();
        if !flow.is_scheduled {
            flow.is_scheduled = true;
            flow.credit = rate.burst_bytes() as isize;
            self.new_flows.push_back(bucket);
        }
        flow
    }

    /// Drops the older half of the longest flow. Returns whether there was one.
    fn shorten_longest_flow(&mut self) -> bool {
        let scheduled = self.new_flows.iter().chain(&self.old_flows);
        let longest = scheduled.max_by_key(|bucket| self.flows[bucket].datagrams.len());
        let Some(flow) = longest.and_then(|bucket| self.flows.get_mut(bucket)) else { return false };
        let count = flow.datagrams.len().div_ceil(2).min(MAX_OVERFLOW_DROPS);
        for datagram in flow.datagrams.drain(..count) {
            self.store.discard(datagram, DropReason::QueueFull);
        }
        count > 0
    }

    fn pop(&mut self, now: Time, quantum: usize, target: Duration) -> Option<Datagram> {
        if (self.control.is_empty() || self.control_credit <= 0)
            && let Some(data) =
                self.unsorted.pop_front().or_else(|| self.pop_from_flows(now, quantum, target))
        {
            self.control_credit = (self.control_credit + data.bytes.len() as isize).min(MAX_CONTROL_CREDIT);
            return Some(data);
        }
        let control = self.control.pop_front()?;
        self.control_credit = (self.control_credit - control.bytes.len() as isize).max(-(FULL_MTU as isize));
        Some(control)
    }

    /// Picks the next datagram by deficit round robin (section 4.2).
    fn pop_from_flows(&mut self, now: Time, quantum: usize, target: Duration) -> Option<Datagram> {
        loop {
            let is_new = !self.new_flows.is_empty();
            let list = if is_new { &mut self.new_flows } else { &mut self.old_flows };
            let bucket = *list.front()?;
            let flow = self.flows.get_mut(&bucket).expect("a flow is not removed while it is scheduled");
            let has_credit = flow.credit > 0;
            if !has_credit {
                flow.credit += quantum as isize;
            } else if let Some(datagram) = flow.pop(now, target, &mut self.store) {
                return Some(datagram);
            }
            list.pop_front();
            // A new flow that has emptied still passes through the old ones, or it could starve them.
            if is_new || !has_credit {
                self.old_flows.push_back(bucket);
            } else {
                flow.is_scheduled = false;
                flow.datagrams.shrink_to(IDLE_FLOW_CAPACITY);
            }
        }
    }
}

impl Flow {
    /// Returns the next datagram that CoDel lets through, with a congestion mark if it asks for one.
    fn pop(&mut self, now: Time, target: Duration, store: &mut Store) -> Option<Datagram> {
        loop {
            let mut datagram = self.datagrams.pop_front()?;
            // A flow's last datagram is no backlog, and its loss would cost TCP a timeout.
            if self.datagrams.is_empty() {
                self.codel.handle_short_queue();
            } else if self.codel.should_signal(now, now - datagram.queued_at, target) {
                if datagram.label.ecn == Ecn::NOT_CAPABLE {
                    store.discard(datagram, DropReason::Congested);
                    continue;
                }
                // The destination copies the mark into the packet (RFC 6040).
                datagram.label.ecn = Ecn::CONGESTION_EXPERIENCED;
            }
            self.credit -= datagram.bytes.len() as isize;
            return Some(datagram);
        }
    }
}
