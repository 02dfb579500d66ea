//! One UDP port, on quinn-udp.
//!
//! The system has one socket for each IP version (`wire`). The `reactor` reads them all, and `steering` puts
//! each datagram into the queue of one [`UdpSocket`]. So a flood of one kind cannot crowd out another here
//! either. All of a port's [`UdpSocket`]s send through the same buffer.

mod fragments;
mod reactor;
mod socket;
mod steering;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use self::socket::Role;
pub use self::socket::{Inbox, Outbox, UdpSocket};
use self::steering::Queues;
use self::wire::Wires;
use super::packet_queue;
use crate::os::datagrams::Steering;

/// The sockets that share one port.
pub struct UdpPort {
    /// The bound address, with the port that the system picked if none was asked for.
    pub address: SocketAddr,
    /// The socket on which control frames arrive. What it sends is never fragmented.
    pub control: UdpSocket,
    /// The socket on which handshake frames arrive, and whatever else is neither control nor data.
    pub handshakes: UdpSocket,
    /// The sockets for data frames. All that one sender sends arrives on the same one.
    pub data: Vec<UdpSocket>,
    /// Sockets that only send.
    pub senders: Vec<Arc<UdpSocket>>,
    /// Whether the system cuts up a run that we send.
    pub can_segment: bool,
    /// Whether the system joins arriving datagrams into runs.
    pub can_coalesce: bool,
    /// The size in bytes of each socket's queue.
    pub receive_buffer: usize,
}

impl UdpPort {
    pub fn bind(
        address: SocketAddr,
        data_sockets: usize,
        senders: usize,
        steering: Steering,
    ) -> io::Result<Self> {
        let queues = Queues::new(steering, data_sockets);
        let wires = Arc::new(Wires::bind(address)?);
        let socket = |queue, role| UdpSocket::new(wires.clone(), Arc::clone(queue), role);
        let port = Self {
            address: wires.address,
            control: socket(&queues.control, Role::SizeProbes),
            handshakes: socket(&queues.handshakes, Role::Control),
            data: queues.data.iter().map(|queue| socket(queue, Role::Data)).collect(),
            senders: (0..senders).map(|_| Arc::new(UdpSocket::for_sending(wires.clone()))).collect(),
            can_segment: wires.all().all(|wire| wire.can_segment()),
            can_coalesce: cfg!(target_os = "linux"),
            receive_buffer: packet_queue::CAPACITY,
        };
        reactor::serve(&wires, move |bytes, label| queues.push(bytes, label))?;
        Ok(port)
    }
}

/// Whether lanes would keep their order if several threads opened them. Here one opens all of a neighbour's.
pub fn keeps_ttls_apart() -> bool {
    false
}
