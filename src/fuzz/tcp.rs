//! The `tcp` target: one connection, whose remote end, application and clock all follow the input.
//!
//! The connection's first sequence number is zero, so small numbers in a segment are near the right ones.

use std::rc::Rc;
use std::time::Duration;

use etherparse::{TcpHeader, TcpOptionElement};

use super::steps::{self, Step};
use crate::packet::icmp::ErrorKind;
use crate::packet::{Segments, tcp};
use crate::tcp::{Config, Connection, Ends, Segment};
use crate::time::Time;

const MTU: usize = 1392;
/// No step can rightly cause more packets than this.
const MAX_PACKETS: usize = 5000;

// These are the codes of the steps.
const SEGMENT: u8 = 0;
const WRITE: u8 = 1;
const READ: u8 = 2;
const WAIT: u8 = 3;
const CLOSE: u8 = 4;
const TOO_BIG: u8 = 5;
const ABORT: u8 = 6;
const CODES: u8 = 7;

/// If the first step is a SYN the connection accepts it, and otherwise it opens one itself.
pub fn run(input: &[u8]) {
    let config = Config {
        mtu: MTU,
        max_batch: 44,
        keepalive_timeout: Duration::from_secs(600),
        budget: Rc::default(),
    };
    let ends = Ends { local: ([10, 44, 0, 1], 1).into(), remote: ([10, 44, 0, 2], 2).into() };
    let mut now = Time::ZERO;
    let mut steps = steps::parse(input).peekable();
    let syn = steps.peek().and_then(|step| Segment::parse(step.bytes)).filter(Segment::is_opening);
    let mut connection = match syn {
        Some(syn) => Connection::accept(now, ends, &config, 0, &syn),
        None => Connection::connect(now, ends, &config, 0),
    };
    transmit(now, &mut connection);
    for step in steps {
        take_step(&mut now, &mut connection, &step);
        transmit(now, &mut connection);
    }
    drop(connection);
    assert_eq!(config.budget.used(), 0);
}

fn take_step(now: &mut Time, connection: &mut Connection, step: &Step) {
    let amount = step.bytes.first_chunk().map_or(0, |bytes| u16::from_be_bytes(*bytes));
    match step.code % CODES {
        SEGMENT => {
            Segment::parse(step.bytes).iter().for_each(|segment| connection.handle_segment(*now, segment))
        }
        WRITE => _ = connection.write(*now, &vec![7; amount.into()]),
        READ => connection.consume(*now, connection.unread().concat().len().min(amount.into())),
        WAIT => *now = *now + Duration::from_millis(amount.into()),
        CLOSE => connection.close(),
        TOO_BIG => connection.handle_icmp(ErrorKind::TooBig, step.bytes.len() as u32, amount.into()),
        ABORT.. => connection.abort(*now),
    }
}

/// Checks that the connection sends valid packets, and then comes to rest.
fn transmit(now: Time, connection: &mut Connection) {
    let mut packet = Vec::new();
    connection.handle_timeout(now);
    let mut count = 0;
    while let Some(offload) = connection.poll_transmit(now, &mut packet) {
        let segments = Segments::parse(offload, &packet).expect("the packet is valid");
        assert!(segments.size(0) <= MTU);
        count += 1;
        assert!(count <= MAX_PACKETS);
    }
    assert!(connection.poll_timeout() > now, "the caller would spin");
}

fn segment(
    flags: u8,
    sequence: u32,
    acknowledgment: u32,
    options: &[TcpOptionElement],
    size: usize,
) -> Vec<u8> {
    let mut header =
        TcpHeader { acknowledgment_number: acknowledgment, ..TcpHeader::new(2, 1, sequence, 60_000) };
    header.set_options(options).expect("the options fit");
    let mut bytes = [&header.to_bytes()[..], &vec![9; size]].concat();
    bytes[tcp::FLAGS_AT] = flags;
    steps::emit(SEGMENT, &bytes)
}

/// Returns a whole exchange with losses both ways, after each kind of handshake.
pub fn seeds() -> Vec<Vec<u8>> {
    use TcpOptionElement::*;
    let step = |code, amount: u16| steps::emit(code, &amount.to_be_bytes());
    let exchange = [
        step(WAIT, 20),
        segment(tcp::ACK, 101, 1, &[Timestamp(2, 0)], 50),
        step(WRITE, 20_000),
        step(WAIT, 20),
        segment(tcp::ACK, 201, 989, &[SelectiveAcknowledgement((1977, 4941), [None; 3])], 50),
        step(TOO_BIG, 600),
        step(WAIT, 900),
        segment(tcp::ACK | tcp::FIN, 151, 4941, &[], 100),
        step(READ, 200),
        step(CLOSE, 0),
        segment(tcp::RST, 252, 0, &[], 0),
    ]
    .concat();
    let every_option =
        [MaximumSegmentSize(1000), WindowScale(2), SelectiveAcknowledgementPermitted, Timestamp(1, 0)];
    let mut seeds = Vec::new();
    for options in [&every_option[..], &[]] {
        for flags in [tcp::SYN, tcp::SYN | tcp::ACK] {
            seeds.push([segment(flags, 100, 1, options, 0), exchange.clone()].concat());
        }
    }
    seeds
}
