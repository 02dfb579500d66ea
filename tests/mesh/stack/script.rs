//! Seeded scripts for the two ends of a connection, and what each end observes when it runs one.
//!
//! A script leaves nothing to timing, so every run over the kernel gives the same observations.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::thread::{scope, sleep};
use std::time::Duration;

use fastrand::Rng;
use socket2::{SockRef, TcpKeepalive};

use crate::support::wait_until;

/// How a connection ends. One end, the leader, brings that about, and the other follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plot {
    /// Each end half-closes when it has written all.
    BothHalfClose,
    /// The follower starts to write only after the leader's FIN.
    AnswerAfterFin,
    /// The leader closes when it has written and read all, and the follower when it has read the FIN.
    Close,
    /// The leader resets once its bytes are acknowledged.
    Reset,
    /// The same, after the follower has half-closed.
    ResetAfterFin,
    /// The leader closes with a byte unread, which is a reset too.
    CloseUnread,
    /// The leader resets right after its last write, which loses any number of bytes.
    ResetAtOnce,
    /// The leader closes, and the follower writes on after the FIN.
    WriteAfterClose,
    /// The leader never reads and then resets, and the follower only writes.
    ResetBlockedWriter,
}

pub const PLOTS: [Plot; 9] = [
    Plot::BothHalfClose,
    Plot::AnswerAfterFin,
    Plot::Close,
    Plot::Reset,
    Plot::ResetAfterFin,
    Plot::CloseUnread,
    Plot::ResetAtOnce,
    Plot::WriteAfterClose,
    Plot::ResetBlockedWriter,
];

/// How one end writes and reads.
#[derive(Clone, Debug)]
struct Manner {
    /// The size of each write, and the pause before it.
    writes: Vec<(usize, Duration)>,
    first_read_after: Duration,
    /// A slow reader's pauses add up to about this.
    total_read_pause: Duration,
}

#[derive(Clone, Debug)]
pub struct Script {
    seed: u64,
    plot: Plot,
    is_led_by_client: bool,
    leader: Manner,
    follower: Manner,
}

/// How an end's reading or writing stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stop {
    /// The script had no more for it to do.
    #[default]
    Done,
    Fin,
    Reset,
    Other(ErrorKind),
}

/// What one end has observed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// How many bytes it read, unless the script leaves that open.
    read: Option<usize>,
    has_wrong_bytes: bool,
    pub reading: Stop,
    pub writing: Stop,
}

impl Script {
    /// Consecutive seeds go through all plots, led by each end in turn. An end writes up to `max_bytes`.
    pub fn new(seed: u64, max_bytes: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        Self {
            seed,
            plot: PLOTS[seed as usize % PLOTS.len()],
            is_led_by_client: seed.is_multiple_of(2),
            leader: Manner::new(rng, max_bytes),
            follower: Manner::new(rng, max_bytes),
        }
    }

    /// Returns what the leader and the follower have observed.
    pub fn run(&self, [client, server]: [TcpStream; 2]) -> [Observed; 2] {
        // A kernel sends a RST once. If a link loses it, only a keepalive can tell an end that reads.
        let second = Duration::from_secs(1);
        let keepalive = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(60);
        for stream in [&client, &server] {
            SockRef::from(stream).set_tcp_keepalive(&keepalive).unwrap();
        }
        let (leader, follower) = if self.is_led_by_client { (client, server) } else { (server, client) };
        scope(|scope| {
            let following = scope.spawn(|| self.follow(follower));
            [self.lead(leader), following.join().unwrap()]
        })
    }

    fn lead(&self, stream: TcpStream) -> Observed {
        let expected = self.follower.bytes(!self.seed);
        let write = || self.leader.write(&stream, self.seed);
        let read = |limit| self.leader.read(&stream, &expected, limit);
        let observed = match self.plot {
            Plot::BothHalfClose | Plot::AnswerAfterFin => {
                both(|| half_close(&stream, write()), || read(usize::MAX))
            }
            Plot::ResetAfterFin => both(write, || read(usize::MAX)),
            Plot::ResetBlockedWriter => {
                sleep(self.leader.first_read_after);
                Observed::default()
            }
            _ => both(write, || read(expected.len())),
        };
        if self.plot == Plot::CloseUnread {
            stream.peek(&mut [0]).unwrap();
        }
        if matches!(self.plot, Plot::Reset | Plot::ResetAfterFin | Plot::CloseUnread) {
            wait_until("all is acknowledged", || unacknowledged(&stream) == 0);
        }
        if matches!(
            self.plot,
            Plot::Reset | Plot::ResetAfterFin | Plot::ResetAtOnce | Plot::ResetBlockedWriter
        ) {
            SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
        }
        observed
    }

    fn follow(&self, stream: TcpStream) -> Observed {
        let expected = self.leader.bytes(self.seed);
        let write = || self.follower.write(&stream, !self.seed);
        let read = || self.follower.read(&stream, &expected, usize::MAX);
        match self.plot {
            Plot::BothHalfClose | Plot::ResetAfterFin => both(|| half_close(&stream, write()), read),
            Plot::Close | Plot::Reset => both(write, read),
            Plot::ResetAtOnce => Observed { read: None, ..both(write, read) },
            Plot::AnswerAfterFin => {
                let observed = read();
                Observed { writing: write(), ..observed }
            }
            Plot::CloseUnread => both(|| write().and_then(|| stop_of((&stream).write_all(b"!"))), read),
            Plot::WriteAfterClose => {
                let observed = both(write, read);
                Observed { writing: write_for_ever(&stream), ..observed }
            }
            Plot::ResetBlockedWriter => Observed { writing: write_for_ever(&stream), ..Observed::default() },
        }
    }
}

impl Manner {
    fn new(rng: &mut Rng, max_bytes: usize) -> Self {
        let millis = |rng: &mut Rng, choices: &[u64]| Duration::from_millis(*rng.choice(choices).unwrap());
        let count = rng.usize(..8);
        let most = rng.choice([10, 3000, max_bytes / 8, max_bytes / 8]).unwrap();
        Self {
            writes: (0..count).map(|_| (rng.usize(1..=most), millis(rng, &[0, 0, 5, 300]))).collect(),
            first_read_after: millis(rng, &[0, 0, 200, 1500]),
            total_read_pause: millis(rng, &[0, 0, 1500]),
        }
    }

    fn bytes(&self, seed: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.writes.iter().map(|(size, _)| size).sum()];
        Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    fn write(&self, mut stream: &TcpStream, seed: u64) -> Stop {
        let bytes = self.bytes(seed);
        let mut rest = &bytes[..];
        stop_of(self.writes.iter().try_for_each(|&(size, pause)| {
            sleep(pause);
            stream.write_all(rest.split_off(..size).unwrap())
        }))
    }

    /// Reads up to `limit` bytes, or to the end.
    fn read(&self, mut stream: &TcpStream, expected: &[u8], limit: usize) -> Observed {
        sleep(self.first_read_after);
        let mut received = Vec::new();
        let mut buffer = [0; 30_000];
        let reading = loop {
            let room = buffer.len().min(limit - received.len());
            if room == 0 {
                break Stop::Done;
            }
            match stream.read(&mut buffer[..room]) {
                Ok(0) => break Stop::Fin,
                Ok(count) => {
                    received.extend(&buffer[..count]);
                    sleep(self.total_read_pause.mul_f64(count as f64 / expected.len().max(count) as f64));
                }
                Err(error) => break stop_of(Err(error)),
            }
        };
        let has_wrong_bytes = !expected.starts_with(&received);
        Observed { read: Some(received.len()), has_wrong_bytes, reading, writing: Stop::Done }
    }
}

impl Stop {
    fn and_then(self, next: impl FnOnce() -> Self) -> Self {
        if self == Self::Done { next() } else { self }
    }
}

/// Writes and reads at the same time.
fn both(write: impl FnOnce() -> Stop + Send, read: impl FnOnce() -> Observed) -> Observed {
    scope(|scope| {
        let writing = scope.spawn(write);
        let observed = read();
        Observed { writing: writing.join().unwrap(), ..observed }
    })
}

fn half_close(stream: &TcpStream, writing: Stop) -> Stop {
    writing.and_then(|| stop_of(stream.shutdown(Shutdown::Write)))
}

fn write_for_ever(mut stream: &TcpStream) -> Stop {
    // No chain of buffers holds this much.
    stop_of((0..2000).try_for_each(|_| stream.write_all(&[7; 100_000])))
}

fn stop_of(outcome: std::io::Result<()>) -> Stop {
    match outcome.map_err(|error| error.kind()) {
        Ok(()) => Stop::Done,
        Err(ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => Stop::Reset,
        Err(other) => Stop::Other(other),
    }
}

/// The bytes that the kernel has yet to get an ACK for (SIOCOUTQ in tcp(7)).
#[allow(unsafe_code)]
pub fn unacknowledged(stream: &TcpStream) -> i32 {
    let mut count = 0;
    // SAFETY: the request writes one int, and the pointer is to one.
    assert_eq!(unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &mut count) }, 0);
    count
}
