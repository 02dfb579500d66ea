//! TCP, UDP and ICMP echo in userspace, on a thread of their own.
//!
//! The host's TUN, this stack and every `tunhop exec` share the node's addresses. The packet threads
//! ask the [`Switch`] whether an arriving packet is the stack's; `dispatch` then finds its flow.
//!
//! - A new flow from a member ends here and goes on through an ordinary socket (`gateway`): to the
//!   Internet, to an announced network, or to an exposed port.
//! - The `proxy`, the `forwards` and `dns` start flows into the mesh (`dial`).
//! - A `guest` has a kernel's stack of its own, and only its ports are translated.

mod dial;
mod dispatch;
mod dns;
mod flows;
mod forwards;
mod fragments;
mod gateway;
mod guest;
mod packet;
mod proxy;
mod settings;
mod switch;
mod tcp;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use dns::EXIT_PORT;
pub use guest::Guest;
pub use settings::{Forward, GatewaySettings, HostPort, Port, Protocol, Settings};
pub use switch::{Arrivals, Switch};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use self::flows::Flows;
use self::fragments::Reassembler;
use crate::forward::AddressBook;
use crate::overlay::Counters;
use crate::packet::Offload;
use crate::time::TokenBucket;

/// Clients that one listener serves at once. More wait in its backlog.
const MAX_CLIENTS: usize = 4096;

/// The stack's way out.
pub trait Wire {
    fn book(&self) -> Arc<AddressBook>;
    /// Into the mesh, by the next `flush` at the latest.
    fn send(&self, offload: Offload, packet: &[u8]);
    fn flush(&self);
    /// To the host's TUN, for a packet that turned out not to be ours.
    fn give_to_host(&self, offload: Offload, packet: &[u8]);
}

pub struct Stack {
    settings: Settings,
    wire: Box<dyn Wire>,
    switch: Arc<Switch>,
    counters: Arc<Counters>,
    flows: RefCell<Flows>,
    reassembler: RefCell<Reassembler>,
    memory: Rc<tcp::Budget>,
    refusals: RefCell<TokenBucket>,
    /// DNS queries under way.
    queries: Arc<Semaphore>,
}

/// Sockets on the host, bound while the node still may bind any port.
#[derive(Default)]
pub struct Listeners {
    pub proxy: Option<std::net::TcpListener>,
    pub dns: Option<(std::net::UdpSocket, std::net::TcpListener)>,
    pub tcp_forwards: Vec<(std::net::TcpListener, HostPort)>,
    pub udp_forwards: Vec<(std::net::UdpSocket, HostPort)>,
}

impl Stack {
    /// Spawns the stack's tasks on the current `LocalSet`.
    pub fn start(
        settings: Settings,
        wire: Box<dyn Wire>,
        switch: Arc<Switch>,
        counters: Arc<Counters>,
        arrivals: Arrivals,
        listeners: Listeners,
    ) -> io::Result<Rc<Self>> {
        let stack = Rc::new(Self {
            settings,
            wire,
            switch,
            counters,
            flows: RefCell::default(),
            reassembler: RefCell::default(),
            memory: Rc::default(),
            refusals: RefCell::new(TokenBucket::new(Duration::from_millis(1), 1000)),
            queries: Arc::new(Semaphore::new(dns::MAX_QUERIES)),
        });
        spawn_local(stack.clone().dispatch_all(arrivals));
        if let Some(listener) = listeners.proxy {
            let stack = stack.clone();
            spawn_local(accept_all(adopt_tcp(listener)?, move |client| proxy::serve(stack.clone(), client)));
        }
        if let Some((udp, tcp)) = listeners.dns {
            spawn_local(dns::serve(stack.clone(), adopt_udp(udp)?, adopt_tcp(tcp)?));
        }
        for (listener, to) in listeners.tcp_forwards {
            let stack = stack.clone();
            spawn_local(accept_all(adopt_tcp(listener)?, move |client| {
                forwards::tcp(stack.clone(), client, to.clone())
            }));
        }
        for (socket, to) in listeners.udp_forwards {
            spawn_local(forwards::udp(stack.clone(), adopt_udp(socket)?, to));
        }
        Ok(stack)
    }
}

fn adopt_tcp(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

fn adopt_udp(socket: std::net::UdpSocket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Gives each client a task of its own.
async fn accept_all<F: Future + 'static>(listener: TcpListener, serve: impl Fn(TcpStream) -> F) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((client, _)) = listener.accept().await else {
            // Out of descriptors, which trying again at once would not mend.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        client.set_nodelay(true).ok();
        let served = serve(client);
        spawn_local(async move { drop((served.await, place)) });
    }
}
