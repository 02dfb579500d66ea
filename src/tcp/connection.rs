//! One connection: its states, and the order in which an arriving segment is judged (RFC 9293 section 3.10).
//!
//! The RFC's states from ESTABLISHED to LAST-ACK are one here, [`State::Synchronized`]. They differ only in
//! which FINs have been sent and acknowledged, which the sender and the receiver know.

use std::rc::Rc;
use std::time::Duration;

use super::budget::{Budget, MAX_BUFFER_SIZE};
use super::handshake::{SynTimer, Terms};
use super::keepalive::Keepalive;
use super::options::{Options, SACK_BLOCKS_SENT, Timestamps};
use super::receive::{AckNeed, Receiver};
use super::resets::Resets;
use super::segment::{Ends, Header, Payload, Segment};
use super::send::{Ack, Flight, Sender};
use super::sequence::{self, Position, narrow, widen};
use super::time_wait::TimeWait;
use super::timestamps::{Clock, Recent};
use crate::packet::icmp::ErrorKind;
use crate::packet::{Offload, tcp};
use crate::time::{Time, TokenBucket};

/// The clock behind initial sequence numbers ticks at this interval (RFC 6528 section 3).
const SEQUENCE_CLOCK_TICK: Duration = Duration::from_micros(4);
/// Unacceptable segments get a burst of this many ACKs, and then one at each spacing (RFC 5961 section 7).
const CHALLENGE_BURST: u32 = 10;
const CHALLENGE_SPACING: Duration = Duration::from_millis(100);
/// Memory that has gone unused for this long is freed.
const SHRINK_INTERVAL: Duration = Duration::from_millis(500);

/// An ICMP error that names a lower MTU than Linux would believe counts as this.
const MIN_PATH_MTU: usize = 552;

/// What all connections of a host have in common.
#[derive(Clone)]
pub struct Config {
    /// The longest packet of one segment.
    pub mtu: usize,
    /// The most segments in an offloaded packet.
    pub max_batch: usize,
    /// An idle connection ends when its keepalives have gone unanswered for this long.
    pub keepalive_timeout: Duration,
    pub budget: Rc<Budget>,
}

/// Why a connection did not end in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused,
    Unreachable,
    Reset,
    TimedOut,
    /// This end has reset it.
    Aborted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    SynSent,
    SynReceived,
    Synchronized,
    Failed(Failure),
}

/// A TCP connection. After any call that changes it, call `poll_transmit` until that has no more.
pub struct Connection {
    ends: Ends,
    config: Config,
    state: State,
    terms: Terms,
    /// ISS, the position of our SYN.
    syn: Position,
    syn_timer: SynTimer,
    clock: Clock,
    recent: Option<Recent>,
    sender: Sender,
    receiver: Receiver,
    keepalive: Keepalive,
    /// The silence that a keepalive has ended, while that keepalive waits for its answer.
    pending_keepalive: Option<Duration>,
    challenges: TokenBucket,
    resets: Resets,
    /// Whether our FIN left before the remote end's came, so that the last ACK is ours to send.
    has_closed_first: bool,
    shrink_at: Time,
}

impl Connection {
    /// Opens a connection. `seed` must be a secret function of `ends`, so that the sequence numbers and
    /// timestamps of a later connection between them follow on from this one's (RFC 6528, RFC 6191).
    pub fn connect(now: Time, ends: Ends, config: &Config, seed: u64) -> Self {
        let ticks = (now - Time::ZERO).as_micros() / SEQUENCE_CLOCK_TICK.as_micros();
        let syn = sequence::initial((ticks as u32).wrapping_add(seed as u32));
        let clock = Clock { offset: (seed >> u32::BITS) as u32 };
        let terms = Terms::offer(ends, config.mtu);
        Self {
            ends,
            config: config.clone(),
            state: State::SynSent,
            terms,
            syn,
            syn_timer: SynTimer::default(),
            clock,
            recent: None,
            // The handshake replaces both halves.
            sender: Sender::new(Flight::new(now, syn + 1, terms, clock, None), 0, 0, &config.budget),
            receiver: Receiver::new(sequence::initial(0), terms, &config.budget),
            keepalive: Keepalive::new(now, config.keepalive_timeout),
            pending_keepalive: None,
            challenges: TokenBucket::new(CHALLENGE_SPACING, CHALLENGE_BURST),
            resets: Resets::default(),
            has_closed_first: false,
            shrink_at: Time::NEVER,
        }
    }

    /// Accepts the connection that `syn` opens. Any data in it is left for the remote end to send again.
    pub fn accept(now: Time, ends: Ends, config: &Config, seed: u64, syn: &Segment) -> Self {
        let mut connection = Self::connect(now, ends, config, seed);
        connection.keepalive.yield_to_opener();
        connection.take_syn(now, &syn.header);
        connection
    }

    /// Whether the handshake is complete and nothing has failed.
    pub fn is_established(&self) -> bool {
        self.state == State::Synchronized
    }

    /// Why the connection has failed, if it has. The bytes that came before that can still be read.
    pub fn failure(&self) -> Option<Failure> {
        if let State::Failed(failure) = self.state { Some(failure) } else { None }
    }

    /// Whether both directions have ended in order.
    pub fn is_finished(&self) -> bool {
        self.sender.is_fin_acknowledged() && self.receiver.has_fin()
    }

    /// How many bytes `write` takes now.
    pub fn write_room(&self) -> usize {
        if self.is_established() { self.sender.room() } else { 0 }
    }

    /// Queues as many of `bytes` as there is room for, and returns their number.
    pub fn write(&mut self, now: Time, bytes: &[u8]) -> usize {
        let count = bytes.len().min(self.write_room());
        if count > 0 {
            self.sender.write(&bytes[..count]);
            self.schedule_shrink(now);
        }
        count
    }

    /// Ends the sending direction of an established connection, after the bytes that have been written.
    pub fn close(&mut self) {
        self.sender.close();
    }

    /// How many written bytes the remote end has yet to acknowledge. A FIN counts as one.
    pub fn undelivered(&self) -> u64 {
        self.sender.undelivered()
    }

    /// Whether the remote end has stopped taking data.
    pub fn is_window_closed(&self) -> bool {
        self.sender.is_window_closed()
    }

    /// The bytes that can be read, in two pieces. The first is empty only if both are.
    pub fn unread(&self) -> [&[u8]; 2] {
        self.receiver.unread()
    }

    /// Removes the first `count` of the unread bytes.
    pub fn consume(&mut self, now: Time, count: usize) {
        self.receiver.consume(now, count);
        self.schedule_shrink(now);
    }

    /// Whether the remote end has finished sending, so that nothing follows the unread bytes.
    pub fn has_received_fin(&self) -> bool {
        self.receiver.has_fin()
    }

    /// Resets the connection, unless it has ended (section 3.10.5).
    pub fn abort(&mut self, now: Time) {
        if self.failure().is_none() && !self.is_finished() {
            self.give_up(now, Failure::Aborted);
        }
    }

    /// Sends a keepalive now. Returns how many earlier ones are still unanswered.
    pub fn send_keepalive(&mut self) -> u32 {
        self.keepalive.probe_now();
        self.keepalive.unanswered()
    }

    /// If a keepalive or a window probe waits for its answer, this is how long the remote end was silent
    /// before it.
    pub fn pending_keepalive(&self) -> Option<Duration> {
        self.pending_keepalive
    }

    /// Whether this end has opened the connection, and has had a keepalive answered since the last call.
    pub fn take_keepalive_answer(&mut self) -> bool {
        self.keepalive.take_answer()
    }

    /// Leaves the pending keepalive unanswered, as if it had been lost.
    pub fn ignore_keepalive(&mut self) {
        self.pending_keepalive = None;
    }

    /// Whether `poll_transmit` must be called before the next segment is handled.
    pub fn is_ack_urgent(&self) -> bool {
        self.receiver.ack_need() == AckNeed::AtOnce
    }

    /// What must outlast a finished connection, if this end sent the last ACK.
    pub fn time_wait(&mut self, now: Time) -> Option<TimeWait> {
        (self.is_finished() && self.has_closed_first).then(|| TimeWait {
            ends: self.ends,
            last_ack: self.ack_header(now, self.sender.bare_position()),
        })
    }

    pub fn handle_segment(&mut self, now: Time, segment: &Segment) {
        match self.state {
            State::SynSent => self.handle_in_syn_sent(now, &segment.header),
            State::SynReceived | State::Synchronized => self.handle_after_syn(now, segment),
            // The remote end has missed the RST, or wants it with another number (RFC 5961 section 3.2).
            State::Failed(_) => self.refuse(now, &segment.header),
        }
    }

    /// Takes an ICMP error that quotes our segment with this `sequence` number.
    /// `mtu` is the MTU that the error names, if it is about the packet's size.
    pub fn handle_icmp(&mut self, kind: ErrorKind, sequence: u32, mtu: usize) {
        let flight = self.sender.flight();
        let position = widen(sequence, flight.next());
        // An error counts only if it quotes what is outstanding (RFC 5927 section 4.1). Once the connection
        // is open, an unreachable host may be a passing change of route (section 3.9.2.2).
        match (self.state, kind) {
            (State::SynSent, ErrorKind::PortUnreachable) if position == self.syn => {
                self.state = State::Failed(Failure::Refused);
            }
            (State::SynSent, ErrorKind::Unreachable | ErrorKind::TimeExceeded) if position == self.syn => {
                self.state = State::Failed(Failure::Unreachable);
            }
            (State::Synchronized, ErrorKind::TooBig)
                if (flight.unacknowledged()..flight.next()).contains(&position) =>
            {
                let max_segment_size = self.ends.max_segment_size(mtu.max(MIN_PATH_MTU));
                self.sender.reduce_segment_size(Terms { max_segment_size, ..self.terms }.payload_size());
            }
            _ => {}
        }
    }

    /// When `handle_timeout` and `poll_transmit` next have work.
    pub fn poll_timeout(&self) -> Time {
        let protocol = match self.state {
            State::SynSent | State::SynReceived => self.syn_timer.poll_timeout(),
            State::Synchronized if !self.is_finished() => {
                self.sender.poll_timeout().min(self.keepalive.poll_timeout())
            }
            State::Synchronized | State::Failed(_) => Time::NEVER,
        };
        protocol.min(self.shrink_at).min(self.resets.poll_timeout())
    }

    /// Whether a RST is still to be sent, or sent again.
    pub fn is_resetting(&self) -> bool {
        self.resets.poll_timeout() != Time::NEVER
    }

    pub fn handle_timeout(&mut self, now: Time) {
        match self.state {
            State::SynSent | State::SynReceived if self.syn_timer.has_given_up(now) => {
                self.state = State::Failed(Failure::TimedOut);
            }
            State::Synchronized if self.is_finished() => {}
            State::Synchronized if now >= self.keepalive.give_up_at() => self.give_up(now, Failure::TimedOut),
            State::Synchronized => self.sender.handle_timeout(now),
            _ => {}
        }
        if now >= self.shrink_at {
            let may_free_more = self.sender.shrink() | self.receiver.shrink();
            self.shrink_at = if may_free_more { now + SHRINK_INTERVAL } else { Time::NEVER };
        }
    }

    /// Replaces `out` with the next packet to send, and returns the work that is left in it.
    pub fn poll_transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<Offload> {
        if let Some(sequence) = self.resets.poll_send(now) {
            return Some(Header::reset(sequence).emit(self.ends, Payload::default(), out));
        }
        let header = match self.state {
            State::SynSent | State::SynReceived if self.syn_timer.poll_send(now) => self.syn_header(now),
            State::Synchronized => return self.poll_synchronized(now, out),
            _ => return None,
        };
        Some(header.emit(self.ends, Payload::default(), out))
    }

    /// Section 3.10.7.3.
    fn handle_in_syn_sent(&mut self, now: Time, header: &Header) {
        let is_syn_acked = header.has(tcp::ACK) && header.acknowledgment == narrow(self.syn + 1);
        if header.has(tcp::ACK) && !is_syn_acked {
            self.refuse(now, header);
        } else if header.has(tcp::RST) {
            if is_syn_acked {
                self.state = State::Failed(Failure::Refused);
            }
        } else if header.has(tcp::SYN) {
            self.take_syn(now, header);
            if is_syn_acked {
                self.establish(now, header.window.into());
                self.receiver.request_ack(AckNeed::Soon);
            } else {
                // Both ends have opened at once.
                self.syn_timer.request();
            }
        }
    }

    fn take_syn(&mut self, now: Time, syn: &Header) {
        self.terms = Terms::agree(self.ends, self.config.mtu, &syn.options);
        self.recent = syn.options.timestamps.map(|timestamps| Recent::new(now, timestamps));
        self.receiver = Receiver::new(sequence::initial(syn.sequence), self.terms, &self.config.budget);
        self.receiver.offer_in_syn();
        self.state = State::SynReceived;
    }

    fn establish(&mut self, now: Time, window: u64) {
        let rtt = self.syn_timer.round_trip(now);
        rtt.into_iter().for_each(|rtt| self.receiver.handle_round_trip(rtt));
        let flight = Flight::new(now, self.syn + 1, self.terms, self.clock, rtt);
        self.sender = Sender::new(flight, window, self.config.max_batch, &self.config.budget);
        self.keepalive.handle_heard(now);
        self.state = State::Synchronized;
    }

    /// Section 3.10.7.4, with the checks of RFC 5961 and RFC 7323.
    fn handle_after_syn(&mut self, now: Time, segment: &Segment) {
        let header = &segment.header;
        let next = self.receiver.next();
        let position = widen(header.sequence, next);
        if header.has(tcp::RST) {
            return self.handle_reset(now, position);
        }
        let is_syn_ack = header.has(tcp::SYN) && header.has(tcp::ACK) && position + 1 == next;
        if self.state == State::SynReceived && is_syn_ack {
            // Both ends have opened at once, and this answers our SYN.
            self.handle_ack(now, segment);
            return;
        }
        // The RFC drops a segment that lies wholly before the window. Its ACK is taken here, or two ends that
        // have both had data cut off could each wait for the other.
        let is_in_reach = (next - MAX_BUFFER_SIZE as u64..=self.receiver.window_end()).contains(&position);
        let timestamps = header.options.timestamps;
        let is_old =
            self.recent.as_ref().zip(timestamps).is_some_and(|(recent, new)| recent.rejects(now, new));
        if header.has(tcp::SYN) || !is_in_reach || is_old {
            return self.challenge(now);
        }
        if !header.has(tcp::ACK) || !self.handle_ack(now, segment) {
            return;
        }

        let silence = self.keepalive.handle_heard(now);
        // The segment must span the last ACK, or just reach it as a keepalive does (RFC 7323 section 4.3).
        if self.recent.is_some()
            && (position..=position + segment.length() + 1).contains(&self.receiver.last_ack_sent())
        {
            self.recent = timestamps.map(|new| Recent::new(now, new)).or(self.recent.take());
        }
        let had_fin = self.receiver.has_fin();
        // A keepalive repeats the last position, and may have one byte of garbage for it.
        if position + 1 == next && segment.payload.len() <= 1 && !header.has(tcp::FIN) {
            self.pending_keepalive = Some(silence);
        } else if !segment.payload.is_empty() {
            self.receiver.handle_data(position, segment.payload);
            // Only a sender with more to send answers an ACK at once, and it sends full segments.
            if segment.payload.len() >= self.terms.payload_size()
                && let Some(rtt) = timestamps.and_then(|timestamps| self.clock.since(now, timestamps.echo))
            {
                self.receiver.handle_round_trip(rtt);
            }
            self.schedule_shrink(now);
        } else if position < next && !header.has(tcp::FIN) {
            self.challenge(now);
        }
        if header.has(tcp::FIN) {
            self.receiver.handle_fin(position + segment.payload.len() as u64);
        }
        self.has_closed_first |= !had_fin && self.receiver.has_fin() && self.sender.has_sent_fin();
    }

    /// RFC 5961 section 3.2.
    fn handle_reset(&mut self, now: Time, position: Position) {
        let next = self.receiver.next();
        // Some stacks do not count their own FIN in a RST that follows it.
        let is_exact = position == next || (self.receiver.has_fin() && position + 1 == next);
        if is_exact && !self.is_finished() {
            self.state = State::Failed(Failure::Reset);
        } else if (next..=self.receiver.window_end()).contains(&position) {
            self.challenge(now);
        }
    }

    /// Takes the ACK field and the window. Returns whether the rest of the segment may be taken.
    fn handle_ack(&mut self, now: Time, segment: &Segment) -> bool {
        let header = &segment.header;
        let position = widen(header.acknowledgment, self.sender.flight().next());
        let shift =
            if header.has(tcp::SYN) { 0 } else { self.terms.window_shifts.unwrap_or_default().remote };
        let window = u64::from(header.window) << shift;
        if self.state == State::SynReceived {
            if position != self.syn + 1 {
                self.refuse(now, header);
                return false;
            }
            self.establish(now, window);
        }
        if !self.sender.acceptable_acks().contains(&position) {
            self.challenge(now);
            return false;
        }
        let sack = header.options.sack.clone();
        let blocks =
            sack.map(|block| block.map(|block| widen(block.start, position)..widen(block.end, position)));
        let echo = header.options.timestamps.map(|timestamps| timestamps.echo);
        let ack = Ack { position, blocks: &blocks, echo, is_bare: segment.length() == 0 };
        let has_advanced = position > self.sender.flight().unacknowledged();
        self.sender.handle_ack(now, ack, window);
        // A remote end whose reader is slow may take as long as it likes (RFC 9293 section 3.8.6.1).
        if has_advanced || self.sender.is_window_closed() {
            self.keepalive.stop_waiting();
        }
        self.schedule_shrink(now);
        true
    }

    /// Answers a segment that cannot be taken with where this end stands.
    fn challenge(&mut self, now: Time) {
        if !self.challenges.allow(now) {
            return;
        }
        if self.state == State::SynReceived {
            self.syn_timer.request();
        } else {
            self.receiver.request_ack(AckNeed::Soon);
        }
    }

    /// Answers a segment that belongs to no connection that this end knows with one RST.
    fn refuse(&mut self, now: Time, header: &Header) {
        if header.has(tcp::ACK) && !header.has(tcp::RST) {
            self.resets.handle_ack(header.acknowledgment);
            if self.challenges.allow(now) {
                self.resets.answer();
            }
        }
    }

    fn give_up(&mut self, now: Time, failure: Failure) {
        if self.state != State::SynSent {
            // As in the RFC the number is SND.NXT, but a closed window would shut that out.
            let position = if self.is_established() { self.sender.bare_position() } else { self.syn + 1 };
            self.resets.start(now, narrow(position));
        }
        self.state = State::Failed(failure);
    }

    fn poll_synchronized(&mut self, now: Time, out: &mut Vec<u8>) -> Option<Offload> {
        if self.pending_keepalive.take().is_some() {
            self.challenge(now);
        }
        if self.sender.undelivered() > 0 {
            self.keepalive.start_waiting(now);
        } else {
            self.keepalive.stop_waiting();
        }
        let is_ack_due = self.receiver.ack_need() != AckNeed::None;
        // Only a segment without data counts as a duplicate ACK, and has room for SACK blocks.
        if is_ack_due && (self.is_ack_urgent() || self.receiver.has_blocks()) {
            return Some(self.emit_bare(now, self.sender.bare_position(), out));
        }
        if let Some(offload) = self.poll_data(now, out) {
            return Some(offload);
        }
        // An old position draws an ACK, with no byte at stake.
        if self.sender.poll_window_probe(now) || (!self.is_finished() && self.keepalive.poll_probe(now)) {
            return Some(self.emit_bare(now, self.sender.flight().unacknowledged() - 1, out));
        }
        is_ack_due.then(|| self.emit_bare(now, self.sender.bare_position(), out))
    }

    fn poll_data(&mut self, now: Time, out: &mut Vec<u8>) -> Option<Offload> {
        let timestamps = self.timestamps(now);
        let data = self.sender.poll_data(now)?;
        let mut header = ack_header(&mut self.receiver, data.position, timestamps);
        header.flags |= if data.is_push { tcp::PSH } else { 0 } | if data.has_fin { tcp::FIN } else { 0 };
        Some(header.emit(self.ends, data.payload, out))
    }

    fn emit_bare(&mut self, now: Time, position: Position, out: &mut Vec<u8>) -> Offload {
        let mut header = self.ack_header(now, position);
        let blocks = self.receiver.take_blocks().take(if self.terms.has_sack { SACK_BLOCKS_SENT } else { 0 });
        for (slot, block) in header.options.sack.iter_mut().zip(blocks) {
            *slot = Some(narrow(block.start)..narrow(block.end));
        }
        header.emit(self.ends, Payload::default(), out)
    }

    fn ack_header(&mut self, now: Time, position: Position) -> Header {
        let timestamps = self.timestamps(now);
        ack_header(&mut self.receiver, position, timestamps)
    }

    fn syn_header(&mut self, now: Time) -> Header {
        let is_answer = self.state == State::SynReceived;
        Header {
            sequence: narrow(self.syn),
            acknowledgment: if is_answer { narrow(self.receiver.next()) } else { 0 },
            flags: if is_answer { tcp::SYN | tcp::ACK } else { tcp::SYN },
            window: self.receiver.offer_in_syn(),
            options: self
                .terms
                .syn_options(self.ends.max_segment_size(self.config.mtu), self.timestamps(now)),
        }
    }

    fn timestamps(&self, now: Time) -> Option<Timestamps> {
        let echo = self.recent.as_ref().map_or(0, Recent::value);
        self.terms.has_timestamps.then(|| Timestamps { value: self.clock.read(now), echo })
    }

    fn schedule_shrink(&mut self, now: Time) {
        if self.shrink_at == Time::NEVER && (self.sender.has_memory() || self.receiver.has_memory()) {
            self.shrink_at = now + SHRINK_INTERVAL;
        }
    }
}

/// The header of a segment at `position` that acknowledges all that `receiver` has.
fn ack_header(receiver: &mut Receiver, position: Position, timestamps: Option<Timestamps>) -> Header {
    Header {
        sequence: narrow(position),
        acknowledgment: narrow(receiver.next()),
        flags: tcp::ACK,
        window: receiver.acknowledge(),
        options: Options { timestamps, ..Options::default() },
    }
}
