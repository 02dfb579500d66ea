//! One node's 802.11 MAC: its queues, carrier sense, binary exponential backoff and retries.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use crate::sim::frame::{DataPacket, Frame, Payload};
use crate::sim::report::Loss;
use crate::time::Time;

/// The unit of backoff, which is also the time that it takes to sense a carrier.
const SLOT: Duration = Duration::from_micros(20);
/// The DCF interframe space: the channel must be free for this long before a backoff counts down.
const DIFS: Duration = Duration::from_micros(50);
/// The contention window of a frame's first attempt, in slots.
const MIN_CONTENTION_WINDOW: u32 = 32;
/// The window doubles with each retry up to this many times, to 1,024 slots.
const MAX_DOUBLINGS: u32 = 5;
/// The most frames in each of the two queues.
const MAX_QUEUED_FRAMES: usize = 50;
/// A frame that has been queued for this long is dropped, as in ns-3. 802.11's dot11MaxTransmitMSDULifetime
/// is 524 ms.
const FRAME_LIFETIME: Duration = Duration::from_millis(500);

/// The data packets that have been dropped from queues, each with the reason.
pub type Dropped = Vec<(DataPacket, Loss)>;

/// A frame in a queue.
struct Queued {
    frame: Frame,
    expires: Time,
}

/// What a transceiver is doing with its current frame.
#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// It sends once the channel has been free for `slots` from `since`.
    Backoff { since: Time, slots: u32 },
    /// It is transmitting. The `interferers` are all who have transmitted during the frame.
    Sending { interferers: Vec<usize> },
}

/// The sending side of one node's radio.
#[derive(Default)]
pub struct Transceiver {
    /// The control frames, which are sent before any data.
    control_queue: VecDeque<Queued>,
    data_queue: VecDeque<Queued>,
    /// The frame that is being backed off for, or transmitted.
    current: Option<Frame>,
    /// The number of times that the current frame has failed.
    retries: u32,
    state: State,
    /// The time at which the channel becomes free, as this node senses it.
    busy_until: Time,
    /// A transmission that broke a silence is not sensed before this time.
    unaware_until: Time,
}

impl Transceiver {
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }

    pub fn current_frame(&self) -> Option<&Frame> {
        self.current.as_ref()
    }

    /// Returns the time at which the backoff ends if the channel stays free, or `None` outside a backoff.
    pub fn backoff_end(&self) -> Option<Time> {
        match self.state {
            State::Backoff { since, slots } => Some(since + SLOT * slots),
            State::Idle | State::Sending { .. } => None,
        }
    }

    /// Returns the nodes whose transmissions have overlapped the current one.
    pub fn interferers(&self) -> &[usize] {
        match &self.state {
            State::Sending { interferers } => interferers,
            State::Idle | State::Backoff { .. } => &[],
        }
    }

    pub fn enqueue(&mut self, now: Time, frame: Frame, dropped: &mut Dropped) {
        self.drop_expired(now, dropped);
        let is_data = matches!(frame.payload, Payload::Data(_));
        let queue = if is_data { &mut self.data_queue } else { &mut self.control_queue };
        if queue.len() < MAX_QUEUED_FRAMES {
            queue.push_back(Queued { frame, expires: now + FRAME_LIFETIME });
        } else {
            dropped.extend(frame.into_data().map(|packet| (packet, Loss::QueueFull)));
        }
    }

    fn drop_expired(&mut self, now: Time, dropped: &mut Dropped) {
        for queue in [&mut self.control_queue, &mut self.data_queue] {
            while let Some(queued) = queue.pop_front_if(|queued| queued.expires <= now) {
                dropped.extend(queued.frame.into_data().map(|packet| (packet, Loss::QueueTimeout)));
            }
        }
    }

    /// Starts a backoff for the current or the next frame, and returns its end. With no frame, it goes idle.
    pub fn start_backoff(&mut self, now: Time, rng: &mut Rng, dropped: &mut Dropped) -> Option<Time> {
        if self.current.is_none() {
            self.drop_expired(now, dropped);
            let next = self.control_queue.pop_front().or_else(|| self.data_queue.pop_front());
            self.current = next.map(|queued| queued.frame);
            self.retries = 0;
        }
        let free_at = self.busy_until + DIFS;
        self.state = if self.current.is_none() {
            State::Idle
        } else if free_at <= now || now < self.unaware_until {
            // A frame goes at once if the channel seems to have been free for DIFS.
            State::Backoff { since: now, slots: 0 }
        } else {
            let window = MIN_CONTENTION_WINDOW << self.retries.min(MAX_DOUBLINGS);
            State::Backoff { since: free_at, slots: rng.u32(..window) }
        };
        self.backoff_end()
    }

    /// Notes that the channel is busy from `now` to `until`, and freezes the backoff for that time.
    /// A backoff that ends within a slot goes on, because the node cannot sense the carrier so soon.
    pub fn sense_carrier(&mut self, now: Time, until: Time) {
        if self.busy_until + DIFS <= now {
            self.unaware_until = now + SLOT;
        }
        self.busy_until = self.busy_until.max(until);
        if let State::Backoff { since, slots } = &mut self.state
            && *since + SLOT * *slots >= now + SLOT
        {
            let elapsed_slots = (now - *since).as_micros() / SLOT.as_micros();
            *slots -= elapsed_slots as u32;
            *since = self.busy_until + DIFS;
        }
    }

    /// Starts to transmit the current frame, while the `interferers` are transmitting too.
    pub fn start_sending(&mut self, interferers: Vec<usize>) {
        self.state = State::Sending { interferers };
    }

    /// Notes that `node` has started to transmit during this node's transmission.
    pub fn add_interferer(&mut self, node: usize) {
        if let State::Sending { interferers } = &mut self.state {
            interferers.push(node);
        }
    }

    /// Removes the current frame, which needs no further attempt.
    pub fn take_frame(&mut self) -> Option<Frame> {
        self.current.take()
    }

    /// Keeps a failed unicast for another attempt, or returns it if it has had `max_retries`.
    pub fn retry_or_give_up(&mut self, max_retries: u32) -> Option<Frame> {
        if self.retries >= max_retries {
            return self.take_frame();
        }
        self.retries += 1;
        None
    }

    /// Removes the data packets that are queued for `neighbor`, and returns them in order.
    pub fn take_data_for(&mut self, neighbor: usize) -> Vec<DataPacket> {
        let (taken, kept) = self.data_queue.drain(..).partition(|queued| queued.frame.to == Some(neighbor));
        self.data_queue = kept;
        VecDeque::into_iter(taken).filter_map(|queued| queued.frame.into_data()).collect()
    }
}
