//! Targets that run a node and its packet path, beside a member that has keys with it and sends anything.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{member, parsers, secret, step, steps};
use crate::config::Setting;
use crate::cursor::with_length;
use crate::forward::firewall::{Conntrack, Rule};
use crate::forward::{Arrival, Forwarder, Report, Run, Sink};
use crate::node::{Node, Settings};
use crate::olsr::Mode;
use crate::overlay::frame::{self, Kind};
use crate::overlay::{Envelope, Gate};
use crate::packet::{Ecn, Offload, for_each_wire_packet};
use crate::time::Time;

const RAW: u8 = 0;
/// The step's first byte is the frame's kind.
const SEALED: u8 = 1;
/// The step is a kind, a relay header, and what follows that.
const RELAYED: u8 = 2;
/// As `RELAYED`, and the frame that is carried is sealed too.
const RELAYED_SEALED: u8 = 3;
const GATED: u8 = 4;
const FROM_HOST: u8 = 5;
const WAIT: u8 = 6;

#[derive(Default)]
struct Outputs {
    datagrams: Vec<Vec<u8>>,
    reports: VecDeque<Report>,
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        self.datagrams
            .extend(runs.iter().flat_map(|run| buffer[run.bytes.clone()].chunks(run.stride)).map(Vec::from));
    }

    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        offload.emit(packet);
        assert!(for_each_wire_packet(offload, packet, &mut Vec::new(), |_| ()).is_ok());
    }

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}

struct Host {
    node: Node,
    forwarder: Forwarder,
    out: Outputs,
}

/// The first is the target, and the second lends its keys to the input.
struct Pair {
    hosts: [Host; 2],
    now: Time,
    /// What the second has sent.
    heard: Vec<Vec<u8>>,
}

fn endpoint(index: usize) -> SocketAddr {
    ([198, 18, 0, index as u8 + 1], 6980).into()
}

impl Pair {
    fn new(mode: Mode) -> Self {
        let host = |number| {
            let (identity, mut settings) = (member(number), Settings::default());
            settings.routing.mode = mode;
            let forwarder = Forwarder::new(
                Gate::new(&identity.mesh),
                Arc::default(),
                Arc::new(Conntrack::new([1; 16])),
                6980,
                true,
            );
            Host {
                node: Node::new(Time::ZERO, identity, settings, [number; 32], Arc::default()),
                forwarder,
                out: Outputs::default(),
            }
        };
        let mut pair = Self { hosts: [1, 2].map(host), now: Time::ZERO, heard: Vec::new() };
        let rules = ["n2=22/tcp", "n2=53/udp", "any=icmp"].map(|rule| Rule::parse(rule).expect("a rule"));
        pair.hosts[0].node.set_rules(Time::ZERO, Some(rules.into()));
        pair.hosts[1].node.set_peers(Time::ZERO, vec![vec![endpoint(0)]]);
        pair
    }

    fn receive(&mut self, index: usize, mut datagram: Vec<u8>) {
        let (Host { node, forwarder, out }, length) = (&mut self.hosts[index], datagram.len());
        forwarder.inbound(
            node.table(),
            Arrival { now: self.now, from: endpoint(1 - index).into(), ecn: Ecn::default() },
            &mut datagram,
            length,
            out,
        );
        forwarder.flush(out);
        out.reports.drain(..).for_each(|report| node.handle_report(self.now, report));
    }

    /// Lets both act, in `rounds` steps of `span`.
    fn run(&mut self, rounds: usize, span: Duration) {
        for index in [1, 0].into_iter().cycle().take(rounds * 2) {
            self.now = self.now + span / 2;
            let Host { node, forwarder, out } = &mut self.hosts[index];
            node.handle_timeout(self.now);
            forwarder.release_held(self.now, node.table(), out);
            forwarder.flush(out);
            while node.poll_event().is_some() {}
            let sent: Vec<_> = std::iter::from_fn(|| node.poll_transmit())
                .map(|it| it.frame)
                .chain(out.datagrams.drain(..))
                .collect();
            self.heard.extend(sent.iter().filter(|_| index == 1).cloned());
            sent.into_iter().for_each(|datagram| self.receive(1 - index, datagram));
        }
    }

    fn seal(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let session = self.hosts[1].node.table().sessions.values().next()?;
        session.seal_to_vec(Kind::of(bytes).ok()?, &bytes[1..]).ok()
    }

    fn take(&mut self, kind: u8, bytes: &[u8]) -> Option<()> {
        let datagram = match kind {
            RAW => bytes.to_vec(),
            SEALED => self.seal(bytes)?,
            RELAYED | RELAYED_SEALED => {
                let (relay_header, rest) = bytes.split_at_checked(1 + frame::RelayHeader::SIZE)?;
                let carried =
                    if kind == RELAYED { rest.to_vec() } else { [vec![0], self.seal(rest)?].concat() };
                [self.seal(relay_header)?, carried].concat()
            }
            GATED => Gate::new(&secret().mesh()).emit(&Envelope::parse(&[bytes, &[0; 32]].concat()).ok()?.0),
            FROM_HOST => {
                let ((offload, packet), Host { node, forwarder, out }) =
                    (bytes.split_first_chunk()?, &mut self.hosts[0]);
                forwarder.outbound(self.now, node.table(), Offload::parse(offload).ok()?, packet, out);
                return None;
            }
            _ => {
                self.run(3, Duration::from_millis(u64::from(*bytes.first()?).pow(2)));
                return None;
            }
        };
        self.receive(0, datagram);
        Some(())
    }

    fn linked(mode: Mode) -> Self {
        let mut pair = Self::new(mode);
        pair.run(14, Duration::from_millis(10));
        assert_eq!(pair.hosts[0].node.reachable_count(), 1);
        pair
    }

    fn finish(mut self) {
        self.run(2, Duration::from_millis(300));
        let node = &self.hosts[0].node;
        drop((
            node.neighbors(),
            node.routes(),
            node.topology(),
            node.known_members().map(|it| node.describe(it)).collect::<Vec<_>>(),
        ));
    }
}

pub fn frames(input: &[u8]) {
    let mut pair = Pair::linked(Mode::Olsr);
    steps(input).for_each(|(kind, bytes)| _ = pair.take(kind % GATED, bytes));
    pair.finish();
}

/// The target's keys come from a seed, so recorded frames make a whole handshake with it.
pub fn handshakes(input: &[u8]) {
    let mut pair = Pair::new(Mode::Olsr);
    steps(input).for_each(|(_, bytes)| _ = pair.take(GATED, bytes));
    pair.finish();
}

pub fn whole(input: &[u8]) {
    let Some((&mode, input)) = input.split_first() else { return };
    let mut pair = Pair::linked(Mode::ALL[usize::from(mode % 4)].1);
    steps(input).for_each(|(kind, bytes)| _ = pair.take(kind % (WAIT + 1), bytes));
    pair.finish();
}

pub fn handshake_seeds() -> Vec<Vec<u8>> {
    let mut pair = Pair::new(Mode::Olsr);
    pair.run(6, Duration::from_millis(10));
    let gated = pair.heard.iter().filter(|frame| frame[0] <= Kind::Finish as u8);
    vec![gated.flat_map(|frame| step(GATED, &frame[..frame.len() - 32])).collect()]
}

pub fn frame_seeds() -> Vec<Vec<u8>> {
    let of_kind = |kind: Kind, rest: &[u8]| [&[kind as u8], rest].concat();
    let relay_header = |kind, last| of_kind(kind, &[10, 44, 0, 2, 10, 44, 0, last, 9, 1]);
    let mut seeds = Vec::new();
    for packet in parsers::packets() {
        let (whole, unsummed) = (of_kind(Kind::Packet, &packet), of_kind(Kind::UnsummedPacket, &packet));
        seeds.push([step(SEALED, &whole), step(SEALED, &unsummed), step(SEALED, &unsummed)].concat());
        seeds.extend([1, 2, 3].map(|last| {
            step(RELAYED_SEALED, &[relay_header(Kind::RelayedPacket, last), whole.clone()].concat())
        }));
    }
    let rival = crate::trust::AddressClaim::new(&member(1), crate::trust::BootId([9; 8]));
    let controls = [
        vec![2],
        vec![3, 0, 0, 0, 1, 3],
        vec![4, 0, 0, 0, 1, 1, 4, 192, 0, 2, 1, 0, 9],
        vec![6, 0, 1, 4, 192, 0, 2, 1, 0, 9],
        [vec![7, 1], with_length(secret().revoke(&member(3).certificate).encoded())].concat(),
        vec![8, 0, 0, 0, 0, 0, 0, 0, 1, 1],
        [vec![9], with_length(rival.encoded())].concat(),
        vec![10, 0, 0, 0, 0, 1, 1, 10, 44, 0, 2],
    ];
    seeds.extend(controls.map(|control| step(SEALED, &of_kind(Kind::Control, &control))));
    seeds.push(
        [0, 1]
            .map(|position| step(SEALED, &of_kind(Kind::PacketPiece, &[0, 1, position, 2, 0x18, 0, 0])))
            .concat(),
    );
    seeds
}

pub fn whole_seeds() -> Vec<Vec<u8>> {
    let routing = |seed: &Vec<u8>| {
        let packets = steps(&seed[1..]).map(|(_, packet)| [&[Kind::Control as u8, 5], packet].concat());
        [seed[0] / 2]
            .into_iter()
            .chain(packets.flat_map(|frame| [step(SEALED, &frame), step(WAIT, &[9])].concat()))
            .collect()
    };
    let sent = parsers::offload_seeds().into_iter().step_by(2).map(|mut read| {
        // To the other member, and so out.
        let last = Offload::HEADER_SIZE + if read[Offload::HEADER_SIZE] >> 4 == 4 { 19 } else { 39 };
        read[last] = 2;
        [step(FROM_HOST, &read), step(WAIT, &[5])].concat()
    });
    let others = frame_seeds()
        .into_iter()
        .chain(sent)
        .zip((0..4).cycle())
        .map(|(seed, mode)| [vec![mode], seed].concat());
    parsers::olsr_seeds().iter().take(8).step_by(2).map(routing).chain(others).collect()
}
