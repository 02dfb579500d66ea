//! Plays a connection's remote end by hand, and shows what the connection sends as text.
//!
//! Both ends start from sequence number zero. A packet reads as in tcpdump: flags, sequence numbers, ACK.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use super::{config, ends, millis};
use crate::packet::ipv4::MIN_HEADER_SIZE;
use crate::packet::tcp::{ACK, FIN, RST, SYN};
use crate::tcp::options::Options;
use crate::tcp::segment::Header;
use crate::tcp::{Config, Connection, Segment};
use crate::time::Time;

/// The round trip of the handshake.
pub const RTT: Duration = Duration::from_millis(100);
/// The remote end's window.
pub const WINDOW: u16 = 60_000;

/// A connection, and its clock.
pub struct Script {
    pub now: Time,
    pub connection: Connection,
    pub config: Config,
    /// The header of the last packet that the connection sent.
    pub last: Header,
}

/// The options of a remote end that has SACK, and segments of 1000 bytes.
pub fn with_sack() -> Options {
    Options { max_segment_size: Some(1000), permits_sack: true, ..Options::default() }
}

pub fn header(flags: u8, sequence: u32, acknowledgment: u32) -> Header {
    Header { sequence, acknowledgment, flags, window: WINDOW, options: Options::default() }
}

/// An ACK from a remote end that has sent no data.
pub fn ack(acknowledgment: u32, blocks: &[Range<u32>]) -> Header {
    let mut ack = header(ACK, 1, acknowledgment);
    ack.options.sack = std::array::from_fn(|index| blocks.get(index).cloned());
    ack
}

impl Script {
    /// A connection that has sent nothing yet.
    pub fn connecting() -> Self {
        let config = config();
        let connection = Connection::connect(Time::ZERO, ends(), &config, 0);
        Self { now: Time::ZERO, connection, config, last: Header::default() }
    }

    /// A connection that has been handed a SYN with these options, and has not answered yet.
    pub fn accepting(options: Options) -> Self {
        let mut script = Self::connecting();
        let syn = Segment { header: Header { options, ..header(SYN, 0, 0) }, payload: &[] };
        script.connection = Connection::accept(Time::ZERO, ends(), &script.config, 0, &syn);
        script
    }

    pub fn established(options: Options) -> Self {
        let mut script = Self::accepting(options);
        script.output();
        script.now = script.now + RTT;
        assert_eq!(script.inject(ack(1, &[])), "");
        assert!(script.connection.is_established());
        script
    }

    /// Hands the connection a segment without data, and returns what it sends.
    pub fn inject(&mut self, header: Header) -> String {
        self.inject_with(header, &[])
    }

    /// Hands the connection the bytes at `range`. Each byte is the low part of its sequence number.
    pub fn inject_data(&mut self, range: Range<u32>) -> String {
        self.inject_with(header(ACK, range.start, 1), &bytes_at(range))
    }

    pub fn inject_with(&mut self, header: Header, payload: &[u8]) -> String {
        self.connection.handle_segment(self.now, &Segment { header, payload });
        self.output()
    }

    /// Writes `count` bytes, and returns what the connection sends.
    pub fn write(&mut self, count: usize) -> String {
        assert_eq!(self.connection.write(self.now, &vec![7; count]), count);
        self.output()
    }

    /// Reads all that can be read.
    pub fn read(&mut self) -> Vec<u8> {
        let bytes = self.connection.unread().concat();
        self.connection.consume(self.now, bytes.len());
        bytes
    }

    /// Lets time pass, and returns what the connection sends, each with the milliseconds since the call.
    pub fn wait(&mut self, milliseconds: u64) -> Vec<String> {
        let start = self.now;
        let end = start + millis(milliseconds);
        let mut sent = Vec::new();
        while self.connection.poll_timeout() <= end {
            self.now = self.connection.poll_timeout().max(self.now);
            self.connection.handle_timeout(self.now);
            let output = self.output();
            if !output.is_empty() {
                sent.push(format!("+{} {output}", (self.now - start).as_millis()));
            }
        }
        self.now = end;
        sent
    }

    /// Returns all that the connection has to send now.
    pub fn output(&mut self) -> String {
        let mut packet = Vec::new();
        let mut shown = Vec::new();
        while self.connection.poll_transmit(self.now, &mut packet).is_some() {
            let segment = Segment::parse(&packet[MIN_HEADER_SIZE..]).unwrap();
            shown.push(show(&segment));
            self.last = segment.header;
        }
        shown.join(", ")
    }
}

pub fn bytes_at(range: Range<u32>) -> Vec<u8> {
    range.map(|sequence| sequence as u8).collect()
}

fn show(Segment { header, payload }: &Segment) -> String {
    let flags = [(SYN, "S "), (FIN, "F "), (RST, "R ")].into_iter().filter(|&(flag, _)| header.has(flag));
    let mut text: String = flags.map(|(_, letter)| letter).collect();
    write!(text, "{}", header.sequence).unwrap();
    if !payload.is_empty() {
        write!(text, ":{}", header.sequence + payload.len() as u32).unwrap();
    }
    if header.has(ACK) {
        write!(text, " ack {}", header.acknowledgment).unwrap();
    }
    for block in header.options.sack.iter().flatten() {
        write!(text, " [{}:{}]", block.start, block.end).unwrap();
    }
    text
}
