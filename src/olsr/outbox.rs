//! Messages on their way out: held for their jitter, piggybacked, and packed into packets (section 3.5).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::authentication::OwnKey;
use super::bases::LinkId;
use super::schedule::Jitter;
use super::tuning::{AWAITED_JITTER, NEWS_BURST, NEWS_JITTER, NEWS_SPACING, STRAIN_PER_JITTER};
use super::wire::{Bytes, Envelope, Kind, Message, Packet, Sequence, Signature, Stamped, Validity};
use crate::time::{Time, TokenBucket};

/// An outbox that holds this many messages is sent without waiting for their jitter.
const MAX_QUEUED_MESSAGES: usize = 256;

/// A packet that is ready to be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The address of the interface to send it from.
    pub interface: IpAddr,
    /// One neighbour's interface address, or `None` to broadcast.
    pub to: Option<IpAddr>,
    pub envelope: Envelope,
}

/// The HELLOs of each interface, by its address.
pub type Hellos = BTreeMap<IpAddr, Vec<Message>>;

/// The queue of outgoing messages, and the sequence numbers of messages and packets.
pub struct Outbox {
    main_address: IpAddr,
    max_packet: usize,
    jitter: Jitter,
    /// The last Message Sequence Number that we used.
    message_sequence: Sequence,
    /// The key that signs what we flood, if this network has signatures.
    own_key: Option<OwnKey>,
    /// How many messages we have signed.
    serial: u64,
    /// The last Packet Sequence Number of each interface.
    packet_sequences: BTreeMap<IpAddr, Sequence>,
    /// The messages to broadcast on every interface by `deadline`.
    waiting: Vec<Stamped>,
    deadline: Time,
    /// The rate of flushes, which holds back relayed news when it is high.
    flushes: TokenBucket,
    news_spacing: Duration,
    /// The longest random delay of news.
    news_jitter: Duration,
    ready: VecDeque<Transmit>,
}

impl Outbox {
    /// `interfaces` start with the main address. Every sequence counts on from `sequence`.
    pub fn new(
        interfaces: &[IpAddr],
        max_packet: usize,
        sequence: Sequence,
        jitter: Jitter,
        own_key: Option<OwnKey>,
    ) -> Self {
        Self {
            main_address: interfaces[0],
            max_packet,
            jitter,
            message_sequence: sequence,
            own_key,
            serial: 0,
            packet_sequences: interfaces.iter().map(|&interface| (interface, sequence)).collect(),
            waiting: Vec::new(),
            deadline: Time::NEVER,
            flushes: TokenBucket::new(NEWS_SPACING, NEWS_BURST),
            news_spacing: NEWS_SPACING,
            news_jitter: NEWS_JITTER,
            ready: VecDeque::new(),
        }
    }

    /// Returns a message of ours under the next sequence number. It is not queued yet.
    pub fn originate(&mut self, kind: Kind, ttl: u8, hold: Duration, body: Bytes) -> Message {
        if self.signs() && kind.is_signed() {
            self.message_sequence.0 = self.message_sequence.0.wrapping_add(Signature::SEQUENCE_LEAD);
        }
        Message {
            kind,
            validity: Validity::at_least(hold),
            originator: self.main_address,
            ttl,
            hops: 0,
            sequence: self.message_sequence.advance(),
            body,
        }
    }

    /// Returns a message of ours that goes one hop, and is acted on at once. It is not queued yet.
    pub fn for_neighbors(&mut self, kind: Kind, body: Bytes) -> Stamped {
        self.originate(kind, Message::NEIGHBOR_TTL, Duration::ZERO, body).into()
    }

    pub fn main_address(&self) -> IpAddr {
        self.main_address
    }

    pub fn signs(&self) -> bool {
        self.own_key.is_some()
    }

    /// Adds our signature to a message that we are about to flood, if this network has signatures.
    pub fn sign(&mut self, item: Stamped) -> Stamped {
        let Some(OwnKey { key, run, .. }) = &self.own_key else { return item };
        self.serial += 1;
        let signature = Signature::new(key, *run, self.serial, item.stamp, &item.message);
        Stamped { signature: Some(Arc::new(signature)), ..item }
    }

    /// Makes the message numbers count on from `sequence`.
    pub fn restart_messages_at(&mut self, sequence: Sequence) {
        self.message_sequence = sequence;
    }

    /// Sets a number aside for the stamp that precedes the next message.
    pub fn skip_sequence(&mut self) {
        self.message_sequence.advance();
    }

    /// Returns a random span of up to MAXJITTER.
    pub fn draw_jitter(&mut self) -> Duration {
        self.jitter.draw()
    }

    /// Has news wait as long as any message once its burst is spent. On a shared medium each packet takes
    /// time from all neighbours' data.
    pub fn limit_to_rfc_pace(&mut self) {
        self.news_spacing = self.jitter.max().max(NEWS_SPACING);
        self.flushes = TokenBucket::new(self.news_spacing, NEWS_BURST);
    }

    /// Spreads the relaying of news further apart under `strain`, up to the RFC's MAXJITTER.
    pub fn set_strain(&mut self, strain: Duration) {
        self.news_jitter = (strain / STRAIN_PER_JITTER).min(self.jitter.max()).max(NEWS_JITTER);
    }

    /// Returns a deadline for relaying news: almost at once, unless many packets have just gone out.
    pub fn draw_news_deadline(&mut self, now: Time) -> Time {
        let soon = now + self.jitter.draw_up_to(self.news_jitter);
        soon.max(self.flushes.next_allowed())
    }

    /// Returns a deadline for a message that data packets are waiting for.
    pub fn draw_awaited_deadline(&mut self, now: Time) -> Time {
        now + self.jitter.draw_up_to(AWAITED_JITTER.min(self.jitter.max()))
    }

    /// Queues a message for every interface. It leaves by `deadline`, or with an earlier flush.
    pub fn broadcast_by(&mut self, deadline: Time, item: Stamped) {
        self.waiting.push(item);
        let is_full = self.waiting.len() >= MAX_QUEUED_MESSAGES;
        self.deadline = if is_full { Time::ZERO } else { self.deadline.min(deadline) };
    }

    /// Sends all that waits on every interface, behind that interface's HELLOs.
    pub fn flush(&mut self, now: Time, mut hellos: Hellos) {
        self.flushes.record(now, self.news_spacing);
        let waiting = std::mem::take(&mut self.waiting);
        self.deadline = Time::NEVER;
        for (&interface, sequence) in &mut self.packet_sequences {
            let leading = hellos.remove(&interface).into_iter().flatten().map(Stamped::from);
            for items in pack(leading.chain(waiting.iter().cloned()), self.max_packet) {
                let envelope = Envelope { sequence: sequence.advance(), items };
                self.ready.push_back(Transmit { interface, to: None, envelope });
            }
        }
    }

    /// Sends messages to one neighbour at once.
    ///
    /// Deviation from section 3.3.1: the packets repeat the last broadcast's number, because a gap would
    /// look like loss to the other neighbours.
    pub fn unicast(&mut self, link: LinkId, items: Vec<Stamped>) {
        let Some(&sequence) = self.packet_sequences.get(&link.local) else { return };
        for items in pack(items.into_iter(), self.max_packet) {
            let envelope = Envelope { sequence, items };
            self.ready.push_back(Transmit { interface: link.local, to: Some(link.remote), envelope });
        }
    }

    /// Returns when `flush` is due.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ready.pop_front()
    }
}

/// Fills packets in order. Another node's message that is too long for any packet goes alone.
fn pack(items: impl Iterator<Item = Stamped>, max_packet: usize) -> Vec<Vec<Stamped>> {
    let mut packets: Vec<Vec<Stamped>> = Vec::new();
    let mut room = 0;
    for item in items {
        let size = item.size();
        match packets.last_mut() {
            Some(packet) if size <= room => packet.push(item),
            _ => {
                packets.push(vec![item]);
                room = max_packet - Packet::HEADER_SIZE;
            }
        }
        room = room.saturating_sub(size);
    }
    packets
}
