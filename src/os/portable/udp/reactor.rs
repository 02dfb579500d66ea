//! The thread that reads every UDP socket of the overlay, and hears when a full one has room again.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use mio::{Events, Poll, Registry, Token};

use super::wire::{Label, Wire, Wires};
use crate::sync::lock;

const MAX_RUN_SIZE: usize = 1 << 16;
const MAX_EVENTS: usize = 64;
/// This many runs are read from one socket before the others get a turn.
const BATCH_RUNS: usize = 64;

type Deliver = Arc<dyn Fn(&[u8], Label) + Send + Sync>;

struct Reactor {
    registry: &'static Registry,
    sockets: HashMap<Token, (Weak<Wire>, Deliver)>,
    next_token: usize,
}

/// The first port starts the thread, which runs until the process ends.
static REACTOR: Mutex<Option<Reactor>> = Mutex::new(None);

/// Has `deliver` called with each run that arrives, for as long as `wires` exists.
pub fn serve(wires: &Wires, deliver: impl Fn(&[u8], Label) + Send + Sync + 'static) -> io::Result<()> {
    let mut reactor = lock(&REACTOR);
    let reactor = match &mut *reactor {
        Some(reactor) => reactor,
        none => none.insert(start()?),
    };
    reactor.sockets.retain(|_, (wire, _)| wire.strong_count() > 0);
    let deliver: Deliver = Arc::new(deliver);
    for wire in wires.all() {
        let token = Token(reactor.next_token);
        reactor.next_token += 1;
        reactor.sockets.insert(token, (Arc::downgrade(wire), deliver.clone()));
        wire.register(reactor.registry, token)?;
    }
    Ok(())
}

fn start() -> io::Result<Reactor> {
    let poll = Poll::new()?;
    let registry = Box::leak(Box::new(poll.registry().try_clone()?));
    std::thread::Builder::new().name("udp".into()).spawn(move || run(poll))?;
    Ok(Reactor { registry, sockets: HashMap::new(), next_token: 0 })
}

fn find(token: Token) -> Option<(Arc<Wire>, Deliver)> {
    let reactor = lock(&REACTOR);
    let (wire, deliver) = reactor.as_ref()?.sockets.get(&token)?;
    Some((wire.upgrade()?, deliver.clone()))
}

fn run(mut poll: Poll) {
    let mut events = Events::with_capacity(MAX_EVENTS);
    let mut buffer = vec![0; MAX_RUN_SIZE];
    // mio tells of a socket once, so it stays here until a read has found it empty.
    let mut unread = Vec::new();
    loop {
        poll.poll(&mut events, (!unread.is_empty()).then_some(Duration::ZERO)).ok();
        for event in &events {
            if event.is_writable() {
                find(event.token()).inspect(|(wire, _)| wire.set_writable(true));
            }
            if !unread.contains(&event.token()) {
                unread.push(event.token());
            }
        }
        unread.retain(|&token| {
            find(token).is_some_and(|(wire, deliver)| read_batch(&wire, &mut buffer, &deliver))
        });
    }
}

/// Returns whether there may be more to read.
fn read_batch(wire: &Wire, buffer: &mut [u8], deliver: &Deliver) -> bool {
    for _ in 0..BATCH_RUNS {
        match wire.receive(buffer) {
            Ok((length, label)) => deliver(&buffer[..length], label),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            // Windows reports each ICMP error once, without saying whom it is about.
            Err(_) => {}
        }
    }
    true
}
