//! An invited member that skips the agent's own checks. It relays as any node does, tries to read all that it
//! relays, and obeys these lines on its standard input:
//!
//! - `send SOURCE DESTINATION TEXT` sends a UDP packet to port 9000, from any address.
//! - `announce PREFIX,…` announces prefixes, whether or not they are granted.
//! - `revoke NAME` revokes a member, with a signature that is not the authority's.
//! - `lie forge`, `replay`, `flood` or `inflate` tells that lie in routing messages over and
//!   over, until `lie none`.
//! - `report` prints how many frames it has relayed, and how many of them it could read.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::forward::firewall::Conntrack;
use crate::forward::{Arrival, Forwarder, Report, Run, Sink};
use crate::liar::{Liar, Lie};
use crate::node::{Event, Node, Settings};
use crate::overlay::frame::{Kind, RELAY_OVERHEAD};
use crate::packet::{Ecn, Mergeable, Offload};
use crate::time::Time;
use crate::trust::{Entropy, Identity, Invitation, Secret, Version};

const PORT: u16 = 6980;
/// The process ends after this long, even if the test that started it has not stopped it.
const LIFETIME: Duration = Duration::from_secs(300);
const READ_TIMEOUT: Duration = Duration::from_millis(5);
const MAX_DATAGRAM_SIZE: usize = 2048;
/// The source and destination port of the packets that `send` makes.
const PACKET_PORT: u16 = 9000;
const PACKET_TTL: u8 = 64;
/// The test puts this text in the packets that the insider relays.
const PRIVATE_TEXT: &[u8] = b"private";

/// The insider sends each neighbour this many packets of lies at each turn of its loop, if they are due.
const LIES_PER_TURN: usize = 10;
const LIE_INTERVAL: Duration = Duration::from_millis(5);
/// This is the type of a control message that holds an OLSR packet.
const CONTROL_OLSR: u8 = 5;

/// Runs the member of `invitation` until its lifetime ends.
pub fn run(invitation: Invitation) -> Result<()> {
    let mut insider = Insider::new(invitation)?;
    let orders = read_lines_in_background();
    while insider.started.elapsed() < LIFETIME {
        insider.receive();
        if let Ok(order) = orders.try_recv() {
            insider.obey(&order)?;
        }
        insider.tell_lies();
        insider.settle();
    }
    Ok(())
}

fn read_lines_in_background() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            if sender.send(line).is_err() {
                break;
            }
        }
    });
    receiver
}

/// A node with its packet path, on one thread and one socket.
struct Insider {
    started: Instant,
    node: Node,
    forwarder: Forwarder,
    wire: Wire,
    frames_relayed: usize,
    frames_read: usize,
    liar: Liar,
    lie: Option<Lie>,
    /// What is left of the lie's present round.
    lies: VecDeque<Vec<u8>>,
    rounds_told: u32,
    next_lies: Instant,
}

impl Insider {
    fn new(invitation: Invitation) -> Result<Self> {
        let Invitation { mesh, certificate, key, defaults } = invitation;
        let conntrack = Arc::new(Conntrack::new([0; 16]));
        let forwarder = Forwarder::new(Arc::default(), conntrack, PORT, Mergeable::Tcp);
        let key = key.context("the invitation has no key")?;
        let identity = Identity { mesh, certificate, key, started: 0, version: Version::CURRENT };
        let liar = Liar::new(&identity);
        let mut settings = Settings::default();
        settings.overlay.direct_paths = false;
        let mut node = Node::new(Time::ZERO, identity, settings, Entropy::new([1; 32]), Arc::default());

        let mut peers = Vec::new();
        for (_, list) in defaults.iter().filter(|(key, _)| key == "peers") {
            for peer in list.split(',') {
                peers.push(vec![peer.parse::<SocketAddr>()?]);
            }
        }
        node.set_peers(Time::ZERO, peers);

        let socket = UdpSocket::bind(("0.0.0.0", PORT))?;
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        let wire = Wire { socket, reports: VecDeque::new() };
        Ok(Self {
            started: Instant::now(),
            node,
            forwarder,
            wire,
            frames_relayed: 0,
            frames_read: 0,
            liar,
            lie: None,
            lies: VecDeque::new(),
            rounds_told: 0,
            next_lies: Instant::now(),
        })
    }

    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    /// Waits briefly for a datagram, tries to read it if it is relayed, and passes it to the packet path.
    fn receive(&mut self) {
        let mut buffer = [0; MAX_DATAGRAM_SIZE];
        let Ok((length, from)) = self.wire.socket.recv_from(&mut buffer) else { return };
        let datagram = &mut buffer[..length];
        if Kind::of(datagram) == Ok(Kind::RelayedPacket) {
            self.frames_relayed += 1;
            if self.can_read(&datagram[RELAY_OVERHEAD..]) {
                self.frames_read += 1;
            }
        }
        let arrival = Arrival { now: self.now(), from: from.into(), ecn: Ecn::default() };
        self.forwarder.inbound_datagram(self.node.table(), arrival, datagram, &mut self.wire);
    }

    /// Returns whether one of the insider's keys opens the frame, or the test's text is in it unencrypted.
    fn can_read(&self, frame: &[u8]) -> bool {
        self.node.table().sessions.values().any(|session| session.decrypt(&mut frame.to_vec()).is_ok())
            || frame.windows(PRIVATE_TEXT.len()).any(|window| window == PRIVATE_TEXT)
    }

    fn obey(&mut self, order: &str) -> Result<()> {
        let now = self.now();
        match order.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["send", source, destination, text] => {
                let mut packet = udp_packet(source.parse()?, destination.parse()?, text)?;
                self.forwarder.outbound(now, self.node.table(), Offload::None, &mut packet, &mut self.wire);
            }
            ["announce", prefixes] => {
                self.node.set_announced(now, prefixes.split(',').map(str::parse).collect::<Result<_, _>>()?)
            }
            ["revoke", name] => {
                let member = self.node.status().known_members().find(|member| member.name().is(name));
                let member = member.context("no such member")?;
                let forged = Secret::from_random([7; 32]).revoke(member.key, member.name());
                self.node.revoke(now, vec![forged]).ok();
            }
            ["lie", name] => {
                self.lies.clear();
                self.rounds_told = 0;
                self.lie = match name {
                    "forge" => Some(Lie::Forge),
                    "replay" => Some(Lie::Replay),
                    "flood" => Some(Lie::Flood),
                    "inflate" => Some(Lie::Inflate),
                    "none" => None,
                    _ => bail!("no such lie"),
                };
            }
            ["report"] => println!("relayed {}, read {}.", self.frames_relayed, self.frames_read),
            _ => bail!("no such order"),
        }
        Ok(())
    }

    /// Sends the next packets of the lie to every neighbour, and prints a line after round 1, 2, 4 and so on.
    fn tell_lies(&mut self) {
        let Some(lie) = self.lie.filter(|_| Instant::now() >= self.next_lies) else { return };
        self.next_lies = Instant::now() + LIE_INTERVAL;
        if self.lies.is_empty() {
            self.lies = self.liar.tell(lie).into();
        }
        let neighbors = Vec::from_iter(self.node.table().paths.values().filter(|path| path.hops == 1));
        for packet in self.lies.drain(..LIES_PER_TURN.min(self.lies.len())) {
            let payload = [&[CONTROL_OLSR], &packet[..]].concat();
            for path in &neighbors {
                if let Ok(frame) = path.next_hop.seal_to_vec(Kind::Control, &payload) {
                    self.wire.socket.send_to(&frame, path.endpoint.remote).ok();
                }
            }
        }
        self.rounds_told += u32::from(self.lies.is_empty());
        if self.lies.is_empty() && self.rounds_told.is_power_of_two() {
            println!("told {lie:?} {} times", self.rounds_told);
        }
    }

    /// Runs the control plane and the timers, and sends all that is waiting.
    fn settle(&mut self) {
        let now = self.now();
        while let Some(report) = self.wire.reports.pop_front() {
            self.node.handle_report(now, report);
        }
        self.node.handle_timeout(now);
        self.forwarder.release_held(now, self.node.table(), &mut self.wire);
        self.forwarder.flush(self.node.table(), &mut self.wire);
        while let Some(datagram) = self.node.poll_transmit() {
            self.wire.socket.send_to(&datagram.frame, datagram.to.remote).ok();
        }
        while let Some(event) = self.node.poll_event() {
            if let Event::Olsr { packet, .. } = event
                && self.lie.is_none()
            {
                self.liar.hear(&packet);
            }
        }
    }
}

/// Where the packet path's output goes. There is no TUN device, so packets for the insider are discarded.
struct Wire {
    socket: UdpSocket,
    reports: VecDeque<Report>,
}

impl Sink for Wire {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        for run in runs {
            for datagram in buffer[run.bytes.clone()].chunks(run.stride) {
                self.socket.send_to(datagram, run.endpoint.remote).ok();
            }
        }
    }

    fn deliver(&mut self, _: Offload, _: &[u8]) {}

    fn report(&mut self, report: Report) {
        self.reports.push_back(report);
    }
}

fn udp_packet(source: IpAddr, destination: IpAddr, text: &str) -> Result<Vec<u8>> {
    let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) else { bail!("only IPv4") };
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv4(source.octets(), destination.octets(), PACKET_TTL)
        .udp(PACKET_PORT, PACKET_PORT)
        .write(&mut packet, text.as_bytes())?;
    Ok(packet)
}
