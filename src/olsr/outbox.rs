//! Messages on their way out: held for their jitter, piggybacked, and packed into packets (section 3.5).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::bases::LinkId;
use super::bulletin::Stamped;
use super::tuning::{MAX_QUEUED_MESSAGES, NEWS_BURST, NEWS_SPACING};
use super::wire::Sequence;
use super::wire::{Bytes, Kind, Message, Packet, Validity};
use crate::time::{Time, TokenBucket};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub interface: IpAddr,
    /// One neighbour's interface address, or `None` to broadcast.
    pub to: Option<IpAddr>,
    pub packet: Vec<u8>,
}

pub struct Outbox {
    main_address: IpAddr,
    max_packet: usize,
    message_sequence: Sequence,
    packet_sequences: BTreeMap<IpAddr, Sequence>,
    /// To be broadcast on every interface by `deadline`.
    waiting: Vec<Stamped>,
    deadline: Time,
    flushes: TokenBucket,
    ready: VecDeque<Transmit>,
}

impl Outbox {
    pub fn new(interfaces: &[IpAddr], max_packet: usize, first: Sequence) -> Self {
        Self {
            main_address: interfaces[0],
            max_packet,
            message_sequence: first,
            packet_sequences: interfaces.iter().map(|&interface| (interface, first)).collect(),
            waiting: Vec::new(),
            deadline: Time::NEVER,
            flushes: TokenBucket::new(NEWS_SPACING, NEWS_BURST),
            ready: VecDeque::new(),
        }
    }

    /// A message of ours under the next sequence number.
    pub fn originate(&mut self, kind: Kind, ttl: u8, hold: Duration, body: Bytes) -> Message {
        let (validity, sequence) = (Validity::at_least(hold), self.message_sequence.advance());
        Message { kind, validity, originator: self.main_address, ttl, hops: 0, sequence, body }
    }

    pub fn restart_messages_at(&mut self, sequence: Sequence) {
        self.message_sequence = sequence;
    }

    /// Sets a number aside for the stamp that precedes the next message.
    pub fn skip_sequence(&mut self) {
        self.message_sequence.advance();
    }

    pub fn broadcast_by(&mut self, deadline: Time, item: Stamped) {
        self.waiting.push(item);
        self.deadline =
            if self.waiting.len() < MAX_QUEUED_MESSAGES { self.deadline.min(deadline) } else { Time::ZERO };
    }

    /// Relayed news waits until then.
    pub fn storm_pause(&self) -> Time {
        self.flushes.next_allowed()
    }

    /// Sends all that waits, behind each interface's own `leading` messages.
    pub fn flush(&mut self, now: Time, mut leading: BTreeMap<IpAddr, Vec<Message>>) {
        self.flushes.record(now, NEWS_SPACING);
        let waiting = std::mem::take(&mut self.waiting);
        self.deadline = Time::NEVER;
        for (&interface, sequence) in &mut self.packet_sequences {
            let leading = leading.remove(&interface).into_iter().flatten().map(Stamped::from);
            for messages in pack(leading.chain(waiting.iter().cloned()), self.max_packet) {
                let packet = Packet { sequence: sequence.advance(), messages }.emit();
                self.ready.push_back(Transmit { interface, to: None, packet });
            }
        }
    }

    /// The packets repeat the last broadcast's number: a gap would look like loss to the other neighbours.
    pub fn unicast(&mut self, link: LinkId, items: Vec<Stamped>) {
        let Some(&sequence) = self.packet_sequences.get(&link.local) else { return };
        for messages in pack(items.into_iter(), self.max_packet) {
            let packet = Packet { sequence, messages }.emit();
            self.ready.push_back(Transmit { interface: link.local, to: Some(link.remote), packet });
        }
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front()
    }
}

/// Fills packets in order. Another node's message that is too long for any goes alone.
fn pack(items: impl Iterator<Item = Stamped>, max_packet: usize) -> Vec<Vec<Message>> {
    let mut packets: Vec<Vec<Message>> = Vec::new();
    let mut room = 0;
    for item in items {
        let size = item.size();
        match packets.last_mut() {
            Some(messages) if size <= room => messages.extend(item.into_messages()),
            _ => {
                packets.push(item.into_messages().collect());
                room = max_packet - Packet::HEADER_SIZE;
            }
        }
        room = room.saturating_sub(size);
    }
    packets
}
