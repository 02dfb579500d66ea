//! Two hosts with our own TCP, joined by a link, and the applications that use their connections.

use std::sync::LazyLock;
use std::time::Duration;

use super::config;
use super::link::{Conditions, Link};
use crate::packet::{IpHeader, Offload, build};
use crate::tcp::segment::Header;
use crate::tcp::{Config, Connection, Ends, Failure, Segment, TimeWait};
use crate::time::Time;

/// The index of the host that connects, and of the link that leaves it.
pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;
/// Every stream repeats these bytes. Their number is prime, so that no misplaced segment matches by chance.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..100_003).map(|_| rng.u8(..)).collect()
});

/// How an application moves its bytes: so many at a time, with a pause after each step.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub start: Time,
    pub step: usize,
    pub pause: Duration,
}

impl Pace {
    pub const FULL_SPEED: Self = Self { start: Time::ZERO, step: usize::MAX, pause: Duration::ZERO };
}

/// What an application does once it has written all its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    Close,
    CloseAfterFin,
    Abort,
}

#[derive(Clone, Copy, Debug)]
pub struct Application {
    pub to_write: usize,
    pub writing: Pace,
    pub reading: Pace,
    pub finish: Finish,
}

impl Application {
    pub fn writing(to_write: usize) -> Self {
        Self { to_write, writing: Pace::FULL_SPEED, reading: Pace::FULL_SPEED, finish: Finish::Close }
    }
}

/// One end of a connection, and how far its application has come.
pub struct End {
    pub application: Application,
    ends: Ends,
    seed: u64,
    connection: Option<Connection>,
    time_wait: Option<TimeWait>,
    pub has_opened: bool,
    pub written: usize,
    pub read: usize,
    /// How the connection ended, once it has and all its bytes have been read.
    pub outcome: Option<Result<(), Failure>>,
}

/// The two hosts. Each has one end of every connection.
pub struct Pair {
    pub now: Time,
    pub configs: [Config; 2],
    pub links: [Link; 2],
    pub connections: Vec<[End; 2]>,
    /// Rewrites each SYN, to stand for a host that lacks some options.
    pub edit_syn: Box<dyn Fn(&mut Header)>,
    rng: fastrand::Rng,
}

impl Pair {
    pub fn new(conditions: [Conditions; 2], seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            now: Time::ZERO,
            configs: [config(), config()],
            links: conditions.map(|conditions| Link::new(conditions, rng.u64(..))),
            connections: Vec::new(),
            edit_syn: Box::new(|_| {}),
            rng,
        }
    }

    pub fn connect(&mut self, client: Application, server: Application) {
        let addresses =
            if self.rng.bool() { ["10.44.0.1:1", "10.44.0.2:2"] } else { ["[fd44::1]:1", "[fd44::2]:2"] };
        let [near, far] = addresses.map(|text| text.parse().unwrap());
        let mut end = |application, local, remote| End {
            application,
            ends: Ends { local, remote },
            // Half of all streams wrap their sequence numbers within their first 100 kB.
            seed: if self.rng.bool() { self.rng.u64(..) } else { u64::MAX - self.rng.u64(..100_000) },
            connection: None,
            time_wait: None,
            has_opened: false,
            written: 0,
            read: 0,
            outcome: None,
        };
        let mut client = end(client, near, far);
        let server = end(server, far, near);
        client.connection =
            Some(Connection::connect(self.now, client.ends, &self.configs[CLIENT], client.seed));
        self.connections.push([client, server]);
    }

    /// Runs until `limit`, or until nothing is left to happen. Returns whether that was so.
    pub fn run_until(&mut self, limit: Time) -> bool {
        loop {
            for host in [CLIENT, SERVER] {
                self.deliver_to(host);
                for (index, ends) in self.connections.iter_mut().enumerate() {
                    ends[host].run(self.now, &mut |offload, packet| {
                        self.links[host].send(self.now, index, offload, packet);
                    });
                }
            }
            let deadlines = self.connections.iter().flatten().map(|end| end.poll_timeout(self.now));
            let next = self.links.iter().map(Link::next_arrival).chain(deadlines).min().unwrap();
            if next > limit {
                return next == Time::NEVER;
            }
            self.now = next;
        }
    }

    fn deliver_to(&mut self, host: usize) {
        while let Some((index, packet)) = self.links[1 - host].receive(self.now) {
            let bytes = &packet[IpHeader::parse(&packet).unwrap().size..];
            let mut segment = Segment::parse(bytes).unwrap();
            if segment.is_opening() {
                (self.edit_syn)(&mut segment.header);
            }
            let end = &mut self.connections[index][host];
            let mut send = |offload, packet: &[u8]| self.links[host].send(self.now, index, offload, packet);
            let mut answer = Vec::new();
            if let Some(connection) = &mut end.connection {
                connection.handle_segment(self.now, &segment);
                if connection.is_ack_urgent() {
                    transmit(self.now, connection, &mut send);
                }
            } else if let Some(time_wait) = &end.time_wait {
                time_wait
                    .answer(&segment, &mut answer)
                    .into_iter()
                    .for_each(|offload| send(offload, &answer));
            } else if segment.is_opening() && end.outcome.is_none() {
                end.connection =
                    Some(Connection::accept(self.now, end.ends, &self.configs[host], end.seed, &segment));
            } else if let Some(reset) = build::tcp_reset(end.ends.local, end.ends.remote, bytes) {
                send(Offload::None, &reset);
            }
        }
    }
}

impl End {
    fn run(&mut self, now: Time, send: &mut impl FnMut(Offload, &[u8])) {
        let Some(mut connection) = self.connection.take() else { return };
        self.has_opened |= connection.is_established();
        connection.handle_timeout(now);
        loop {
            let moved = self.read_step(now, &mut connection) + self.write_step(now, &mut connection);
            transmit(now, &mut connection, send);
            let can_write = connection.write_room() > 0 && self.written < self.application.to_write;
            if moved == 0 && !(can_write && now >= self.application.writing.start) {
                break;
            }
        }
        assert!(connection.poll_timeout() > now, "the caller would spin");

        let has_ended = connection.is_finished() || connection.failure().is_some();
        if has_ended && connection.unread()[0].is_empty() && !connection.is_resetting() {
            self.outcome = Some(connection.failure().map_or(Ok(()), Err));
            self.time_wait = connection.time_wait(now);
        } else {
            self.connection = Some(connection);
        }
    }

    fn read_step(&mut self, now: Time, connection: &mut Connection) -> usize {
        let pace = &mut self.application.reading;
        let expected = pattern_from(self.read, pace.step);
        let [unread, _] = connection.unread();
        let count = unread.len().min(expected.len());
        if now < pace.start || count == 0 {
            return 0;
        }
        assert!(unread[..count] == expected[..count], "wrong bytes after {}", self.read);
        connection.consume(now, count);
        self.read += count;
        pace.start = now + pace.pause;
        count
    }

    fn write_step(&mut self, now: Time, connection: &mut Connection) -> usize {
        let Application { to_write, writing: pace, finish, .. } = &mut self.application;
        if now < pace.start || !connection.is_established() {
            return 0;
        }
        let count =
            connection.write(now, pattern_from(self.written, pace.step.min(*to_write - self.written)));
        self.written += count;
        match finish {
            _ if count > 0 => pace.start = now + pace.pause,
            _ if self.written < *to_write => {}
            Finish::CloseAfterFin if !connection.has_received_fin() => {}
            Finish::Close | Finish::CloseAfterFin => connection.close(),
            Finish::Abort => connection.abort(now),
        }
        count
    }

    fn poll_timeout(&self, now: Time) -> Time {
        let Some(connection) = &self.connection else { return Time::NEVER };
        let pauses = [self.application.reading.start, self.application.writing.start];
        pauses.into_iter().filter(|&end| end > now).fold(connection.poll_timeout(), Time::min)
    }
}

fn pattern_from(offset: usize, most: usize) -> &'static [u8] {
    let rest = &PATTERN[offset % PATTERN.len()..];
    &rest[..rest.len().min(most)]
}

fn transmit(now: Time, connection: &mut Connection, send: &mut impl FnMut(Offload, &[u8])) {
    let mut packet = Vec::new();
    while let Some(offload) = connection.poll_transmit(now, &mut packet) {
        send(offload, &packet);
    }
}
