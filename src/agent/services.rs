//! The thread that runs the userspace stack and the TCP links, and their way into the packet path.

use std::cell::RefCell;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::{Notify, mpsc};
use tokio::task::{LocalSet, spawn_local};
use tracing::{error, warn};

use super::streams::Switchboard;
use super::worker::{Outputs, Shared};
use crate::forward::{AddressBook, Arrival, Forwarder};
use crate::os::{host, memory};
use crate::overlay::Endpoint;
use crate::packet::{Ecn, Offload};
use crate::stack::{self, Arrivals, Guest, Listeners, Protocol, Stack, Wire};

pub struct Services {
    pub guests: mpsc::Sender<Guest>,
    /// Has the thread look at the table, for the packets that it holds.
    pub waker: Arc<Notify>,
}

pub fn bind(settings: &stack::Settings) -> Result<Listeners> {
    let taken = |key: &str, address: SocketAddr| format!("cannot listen on {address}; change `{key}`");
    let tcp = |key, address| {
        TcpListener::bind(address).and_then(deepen_backlog).with_context(|| taken(key, address))
    };
    let udp = |key, address| UdpSocket::bind(address).with_context(|| taken(key, address));
    if let Some(proxy) = settings.proxy.filter(|proxy| !proxy.ip().is_loopback()) {
        warn!("the proxy asks for no password, so whoever can reach {proxy} can use the mesh as this node");
    }
    let mut listeners = Listeners {
        proxy: settings.proxy.map(|address| tcp("proxy", address)).transpose()?,
        dns: settings
            .dns
            .map(|address| anyhow::Ok((udp("dns", address)?, tcp("dns", address)?)))
            .transpose()?,
        ..Listeners::default()
    };
    for forward in &settings.forwards {
        if forward.protocol == Protocol::Tcp {
            listeners.tcp_forwards.push((tcp("forwards", forward.listen)?, forward.to.clone()));
        } else {
            listeners.udp_forwards.push((udp("forwards", forward.listen)?, forward.to.clone()));
        }
    }
    Ok(listeners)
}

/// The standard library's 128 is too few for a burst of connections.
fn deepen_backlog(listener: TcpListener) -> std::io::Result<TcpListener> {
    socket2::SockRef::from(&listener).listen(4096).map(|()| listener)
}

pub fn spawn(
    shared: Arc<Shared>,
    settings: stack::Settings,
    arrivals: Arrivals,
    listeners: Listeners,
    switchboard: Switchboard,
) -> Result<Services> {
    memory::map_large_blocks();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ((guests, mut newcomers), waker) = (mpsc::channel::<Guest>(16), Arc::new(Notify::new()));
    let services = Services { guests, waker: waker.clone() };
    let run = move || async move {
        let (switch, counters) = (shared.switch.clone(), shared.counters.clone());
        let path = RefCell::new((shared.forwarder(), Outputs::new(shared.clone(), 0)));
        let wire = Rc::new(MeshWire { shared, path, waker });
        spawn_local(wire.clone().release_held());
        spawn_local(switchboard.run(wire.clone()));
        let stack = Stack::start(settings, Box::new(wire), switch, counters, arrivals, listeners)?;
        while let Some(guest) = newcomers.recv().await {
            spawn_local(stack.clone().host(guest));
        }
        anyhow::Ok(())
    };
    let thread = move || {
        LocalSet::new()
            .block_on(&runtime, run())
            .unwrap_or_else(|error| error!("the userspace stack has failed: {error}"))
    };
    std::thread::Builder::new().name("stack".into()).spawn(thread)?;
    Ok(services)
}

/// A packet path of the stack's own.
pub struct MeshWire {
    pub shared: Arc<Shared>,
    path: RefCell<(Forwarder, Outputs)>,
    waker: Arc<Notify>,
}

impl MeshWire {
    /// Takes a frame that came by TCP.
    pub fn receive(&self, from: Endpoint, frame: &mut [u8]) {
        let ((forwarder, outputs), stride) = (&mut *self.path.borrow_mut(), frame.len());
        let (arrival, deadline) =
            (Arrival { now: host::now(), from, ecn: Ecn::default() }, forwarder.poll_timeout());
        forwarder.inbound(&self.shared.table.load(), arrival, frame, stride, outputs);
        if forwarder.poll_timeout() != deadline {
            self.waker.notify_one();
        }
    }

    async fn release_held(self: Rc<Self>) {
        loop {
            let wait = {
                let (forwarder, outputs) = &mut *self.path.borrow_mut();
                forwarder.release_held(host::now(), &self.shared.table.load(), outputs);
                forwarder.flush(outputs);
                forwarder.poll_timeout() - host::now()
            };
            tokio::time::timeout(wait, self.waker.notified()).await.ok();
        }
    }
}

impl Wire for Rc<MeshWire> {
    fn book(&self) -> Arc<AddressBook> {
        self.shared.table.load().book.clone()
    }

    fn send(&self, offload: Offload, packet: &[u8]) {
        let ((forwarder, outputs), table, now) =
            (&mut *self.path.borrow_mut(), self.shared.table.load(), host::now());
        forwarder.release_held(now, &table, outputs);
        let deadline = forwarder.poll_timeout();
        forwarder.outbound(now, &table, offload, packet, outputs);
        if forwarder.poll_timeout() != deadline {
            self.waker.notify_one();
        }
    }

    fn flush(&self) {
        let (forwarder, outputs) = &mut *self.path.borrow_mut();
        forwarder.flush(outputs);
    }

    fn give_to_host(&self, offload: Offload, packet: &[u8]) {
        self.path.borrow_mut().1.write_to_tun(offload, packet);
    }
}
