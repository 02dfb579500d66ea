//! Bulk transfers over our own TCP, whose segments cross the simulated network.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use super::addressing::address_of;
use super::frame::{DataPacket, TcpSegment};
use super::graph::Pair;
use super::scenario::Flows;
use crate::packet::{ipv4, tcp, udp};
use crate::tcp::{Config, Connection, Ends, Segment};
use crate::time::Time;

/// The sender keeps this much written and unacknowledged, which is more than a radio path holds.
const BACKLOG: usize = 64 << 10;
/// Each segment has the timestamps option, with its padding.
const OPTIONS_SIZE: usize = 12;
const PORT: u16 = 5001;

/// One connection. Its two ends simply vanish when its time is up.
struct Transfer {
    pair: Pair,
    sender: Connection,
    /// The other end, once a SYN has reached it.
    receiver: Option<Connection>,
    ends_at: Time,
    deadline: Time,
}

pub struct Transfers {
    config: Config,
    duration: Duration,
    by_number: BTreeMap<u64, Transfer>,
    last_number: u64,
    deadline: Time,
    /// The segments that are to be sent, in order.
    outgoing: Vec<DataPacket>,
    bytes_read: u64,
}

fn ends_of(Pair { source, destination }: Pair) -> Ends {
    Ends {
        local: SocketAddr::new(address_of(source), PORT),
        remote: SocketAddr::new(address_of(destination), PORT),
    }
}

impl Transfers {
    pub fn new(flows: &Flows) -> Self {
        let mtu = ipv4::MIN_HEADER_SIZE + tcp::MIN_HEADER_SIZE + OPTIONS_SIZE + flows.size;
        Self {
            config: Config {
                mtu,
                max_batch: 1,
                keepalive_timeout: Duration::from_hours(2),
                budget: Rc::default(),
            },
            duration: flows.duration,
            by_number: BTreeMap::new(),
            last_number: 0,
            deadline: Time::NEVER,
            outgoing: Vec::new(),
            bytes_read: 0,
        }
    }

    pub fn start(&mut self, now: Time, pair: Pair) {
        self.last_number += 1;
        let sender = Connection::connect(now, ends_of(pair), &self.config, self.last_number);
        let transfer = Transfer { pair, sender, receiver: None, ends_at: now + self.duration, deadline: now };
        self.by_number.insert(self.last_number, transfer);
        self.settle(now, self.last_number);
    }

    /// Takes a packet that has reached its destination.
    pub fn handle_packet(&mut self, now: Time, packet: &DataPacket) {
        let Some(TcpSegment { transfer: number, bytes, .. }) = packet.segment.as_deref() else { return };
        let Some(transfer) = self.by_number.get_mut(number) else { return };
        let segment = Segment::parse(bytes).expect("our TCP sends only what it can read");
        if packet.destination == transfer.pair.source {
            transfer.sender.handle_segment(now, &segment);
        } else if let Some(receiver) = &mut transfer.receiver {
            receiver.handle_segment(now, &segment);
        } else if segment.is_opening() {
            let ends = ends_of(transfer.pair.reversed());
            transfer.receiver = Some(Connection::accept(now, ends, &self.config, !number, &segment));
        }
        self.settle(now, *number);
    }

    pub fn poll_timeout(&self) -> Time {
        self.deadline
    }

    pub fn handle_timeout(&mut self, now: Time) {
        let due = self.by_number.iter().filter(|(_, transfer)| transfer.deadline <= now);
        for number in Vec::from_iter(due.map(|(&number, _)| number)) {
            self.settle(now, number);
        }
    }

    pub fn take_outgoing(&mut self) -> Vec<DataPacket> {
        std::mem::take(&mut self.outgoing)
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// Has the two ends of a transfer write, read and send what they can.
    fn settle(&mut self, now: Time, number: u64) {
        let Some(transfer) = self.by_number.get_mut(&number) else { return };
        if transfer.sender.is_established() {
            let room = BACKLOG.saturating_sub(transfer.sender.undelivered() as usize);
            transfer.sender.write(now, &[0; BACKLOG][..room]);
        }
        if let Some(receiver) = &mut transfer.receiver {
            let count = receiver.unread().iter().map(|piece| piece.len()).sum();
            receiver.consume(now, count);
            self.bytes_read += count as u64;
        }
        transfer.deadline = transfer.ends_at;
        let receiver = transfer.receiver.as_mut().map(|receiver| (receiver, transfer.pair.reversed()));
        for (connection, pair) in [(&mut transfer.sender, transfer.pair)].into_iter().chain(receiver) {
            if connection.poll_timeout() <= now {
                connection.handle_timeout(now);
            }
            self.outgoing.extend(std::iter::from_fn(|| poll_packet(now, connection, pair, number)));
            transfer.deadline = transfer.deadline.min(connection.poll_timeout());
        }
        if transfer.ends_at <= now {
            self.by_number.remove(&number);
        }
        self.deadline =
            self.by_number.values().map(|transfer| transfer.deadline).min().unwrap_or(Time::NEVER);
    }
}

/// Returns the next packet of one end of a transfer.
fn poll_packet(now: Time, connection: &mut Connection, pair: Pair, transfer: u64) -> Option<DataPacket> {
    let mut packet = Vec::new();
    connection.poll_transmit(now, &mut packet)?;
    let bytes = packet.split_off(ipv4::MIN_HEADER_SIZE);
    let has_data = tcp::header_size(&bytes).is_some_and(|header_size| header_size < bytes.len());
    let packet = DataPacket::new(now, pair, bytes.len() - udp::HEADER_SIZE);
    Some(DataPacket { segment: Some(Rc::new(TcpSegment { transfer, has_data, bytes })), ..packet })
}
