//! The queues in which frames wait for their TCP connection.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::sync::mpsc::{self, Receiver, Sender};

use super::data_queue::DataQueue;
use crate::forward::{Class, FlowBucket, Run};
use crate::overlay::frame::Kind;
use crate::overlay::{Counters, DropReason};
use crate::stack::HostPort;
use crate::sync::lock;
use crate::time::Time;

/// This many control frames can wait for one connection. They overtake data.
const CONTROL_BACKLOG: usize = 1024;
/// This many connections can wait for the stack's thread to dial them.
const DIAL_BACKLOG: usize = 64;

/// The sending ends of one connection's queues.
struct Senders {
    control: Sender<Vec<u8>>,
    data: Arc<DataQueue>,
}

/// The receiving ends of one connection's queues. Dropping them marks the connection as closed.
pub struct Backlog {
    pub control: Receiver<Vec<u8>>,
    pub data: Arc<DataQueue>,
}

/// A request to open a connection, whose queues exist already.
pub struct Dial {
    pub to: SocketAddr,
    pub backlog: Backlog,
}

/// How the last attempt to connect without a proxy has ended, and since when all have ended so.
#[derive(Clone, Copy)]
pub struct DialOutcome {
    pub result: Result<(), ErrorKind>,
    pub since: Time,
}

struct ConfiguredPeer {
    /// The proxy is given the peer as the user wrote it, since its rules may go by names.
    name: HostPort,
    /// Why the last attempt through the proxy failed, if it did.
    failure: Option<String>,
    last_dial: Option<DialOutcome>,
}

/// The queues of every TCP connection, by its remote address. Any thread can send through them.
pub struct TcpLinks {
    connections: Mutex<HashMap<SocketAddr, Senders>>,
    dials: Sender<Dial>,
    /// The configured peers, by each of their addresses.
    peers: Mutex<HashMap<SocketAddr, ConfiguredPeer>>,
    proxy_addresses: Mutex<Vec<SocketAddr>>,
    counters: Arc<Counters>,
}

impl TcpLinks {
    /// Also returns the queue from which the connections to be opened come.
    pub fn new(counters: Arc<Counters>) -> (Self, Receiver<Dial>) {
        let (dials, dial_receiver) = mpsc::channel(DIAL_BACKLOG);
        (
            Self {
                connections: Mutex::default(),
                dials,
                peers: Mutex::default(),
                proxy_addresses: Mutex::default(),
                counters,
            },
            dial_receiver,
        )
    }

    /// Queues a control or handshake frame. Only a knock opens a connection where there is none.
    pub fn send_control(&self, to: SocketAddr, frame: &[u8]) -> Result<(), DropReason> {
        if Kind::of(frame) == Ok(Kind::Knock) && !lock(&self.connections).contains_key(&to) {
            let permit = self.dials.try_reserve().map_err(|_| DropReason::QueueFull)?;
            permit.send(Dial { to, backlog: self.register(to) });
        }
        let connections = lock(&self.connections);
        let senders = connections.get(&to).ok_or(DropReason::SendFailed)?;
        senders.control.try_send(frame.to_vec()).map_err(|_| DropReason::QueueFull)
    }

    /// Queues the frames of `run`, which lies in `buffer`.
    pub fn send_data(&self, buffer: &[u8], run: &Run) -> Result<(), DropReason> {
        self.data_queue(run.endpoint.remote)?.push(buffer, run)
    }

    /// Returns how a frame of `flow` would wait for the connection with `remote`.
    pub fn classify(&self, remote: SocketAddr, flow: FlowBucket) -> Result<Class, DropReason> {
        // Without a connection the frame is still sealed, since a copy of it may take a detour.
        self.data_queue(remote).map_or(Ok(Class::Unsorted), |queue| queue.classify(flow))
    }

    fn data_queue(&self, remote: SocketAddr) -> Result<Arc<DataQueue>, DropReason> {
        lock(&self.connections).get(&remote).map(|senders| senders.data.clone()).ok_or(DropReason::SendFailed)
    }

    /// Makes the queues for a connection with `remote`, in place of any that it had.
    pub fn register(&self, remote: SocketAddr) -> Backlog {
        let (control_sender, control) = mpsc::channel(CONTROL_BACKLOG);
        let data = Arc::new(DataQueue::new(self.counters.clone()));
        lock(&self.connections).insert(remote, Senders { control: control_sender, data: data.clone() });
        Backlog { control, data }
    }

    /// Forgets the connections whose [`Backlog`] has been dropped.
    pub fn forget_closed(&self) {
        lock(&self.connections).retain(|_, senders| !senders.control.is_closed());
    }

    /// Sets the configured peers' addresses, each with the peer's name.
    pub fn set_names(&self, names: impl Iterator<Item = (SocketAddr, HostPort)>) {
        let mut peers = lock(&self.peers);
        let mut earlier = std::mem::take(&mut *peers);
        peers.extend(names.map(|(address, name)| {
            let (failure, last_dial) =
                earlier.remove(&address).map(|peer| (peer.failure, peer.last_dial)).unwrap_or_default();
            (address, ConfiguredPeer { name, failure, last_dial })
        }));
    }

    pub fn set_last_dial(&self, now: Time, address: SocketAddr, result: Result<(), ErrorKind>) {
        if let Some(peer) = lock(&self.peers).get_mut(&address) {
            let since = peer.last_dial.filter(|last| last.result == result).map_or(now, |last| last.since);
            peer.last_dial = Some(DialOutcome { result, since });
        }
    }

    pub fn last_dial(&self, address: SocketAddr) -> Option<DialOutcome> {
        lock(&self.peers).get(&address)?.last_dial
    }

    pub fn set_proxy_addresses(&self, addresses: &[SocketAddr]) {
        *lock(&self.proxy_addresses) = addresses.to_vec();
    }

    pub fn proxy_addresses(&self) -> Vec<SocketAddr> {
        lock(&self.proxy_addresses).clone()
    }

    pub fn name_of(&self, address: SocketAddr) -> HostPort {
        let known = lock(&self.peers).get(&address).map(|peer| peer.name.clone());
        known.unwrap_or(HostPort { host: address.ip().to_string(), port: address.port() })
    }

    /// Records how an attempt through the proxy has ended. Returns whether the one before ended otherwise.
    pub fn set_proxy_failure(&self, address: SocketAddr, failure: Option<String>) -> bool {
        let mut peers = lock(&self.peers);
        peers
            .get_mut(&address)
            .is_some_and(|peer| std::mem::replace(&mut peer.failure, failure) != peer.failure)
    }

    pub fn proxy_failure(&self, address: SocketAddr) -> Option<String> {
        lock(&self.peers).get(&address)?.failure.clone()
    }
}
