//! One UDP port as a group of sockets, each with batched, offloaded sending and receiving.
//!
//! A run of datagrams passes through the kernel as a unit (GSO and GRO). `send` and `receive` move many runs
//! in one call, and `steering` decides which socket of the group gets a datagram.

mod control_messages;
mod kernel;
mod receive;
mod send;
mod socket;
mod steering;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub use kernel::keeps_ttls_apart;
pub use receive::Inbox;
pub use send::Outbox;
pub use socket::UdpSocket;

use crate::os::datagrams::Steering;

/// The sockets that share one port (SO_REUSEPORT).
///
/// Each kind of datagram has a socket, and so a queue, of its own. A flood of one kind cannot crowd out
/// another.
pub struct UdpPort {
    /// The bound address, with the port that the kernel picked if none was asked for.
    pub address: SocketAddr,
    /// The socket on which control frames arrive. What it sends is never fragmented.
    pub control: UdpSocket,
    /// The socket on which handshake frames arrive, and whatever else is neither control nor data.
    pub handshakes: UdpSocket,
    /// The sockets for data frames. All that one sender puts in one lane arrives on the same one.
    pub data: Vec<UdpSocket>,
    /// Sockets that only send, each with a send buffer of its own. Errors from ICMP can arrive on any.
    pub senders: Vec<Arc<UdpSocket>>,
    /// Whether the kernel cuts up a run that we send (UDP_SEGMENT).
    pub can_segment: bool,
    /// Whether the kernel joins arriving datagrams into runs (UDP_GRO).
    pub can_coalesce: bool,
    /// The size in bytes of each socket's receive buffer, as the kernel granted it.
    pub receive_buffer: usize,
}

impl UdpPort {
    pub fn bind(
        address: SocketAddr,
        data_sockets: usize,
        senders: usize,
        steering: Steering,
    ) -> io::Result<Self> {
        // A group would silently share the port with another of this user's. A lone socket fails if it is
        // taken.
        let address = UdpSocket::bind_alone(address)?.local_address()?;

        // The steering program numbers the sockets in the order in which they are bound.
        let control = UdpSocket::bind_in_group(address)?;
        let handshakes = UdpSocket::bind_in_group(address)?;
        let data: Vec<UdpSocket> =
            (0..data_sockets).map(|_| UdpSocket::bind_in_group(address)).collect::<io::Result<_>>()?;

        let senders: Vec<_> = (0..senders)
            .map(|_| UdpSocket::bind_in_group(address).map(Arc::new))
            .collect::<io::Result<_>>()?;

        control.forbid_fragments();
        // Without timestamps, the time that a probe or a reply waits here counts toward its link's delay.
        control.enable_timestamps().ok();
        // Without steering the kernel still gives each sender one socket. Control frames only lose their own
        // queue.
        steering::attach(steering, &control, data_sockets).ok();
        // Before it merges datagrams, the kernel asks a socket that it picks by hash and not by the program.
        let all = data.iter().chain([&control, &handshakes]).chain(senders.iter().map(Arc::as_ref));
        let can_coalesce = all.map(UdpSocket::enable_gro).all(|outcome| outcome.is_ok());
        Ok(Self {
            address,
            can_segment: control.has_gso(),
            can_coalesce,
            receive_buffer: control.receive_buffer_size()?,
            control,
            handshakes,
            data,
            senders,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use super::*;
    use crate::os::datagrams::Outgoing;
    use crate::os::poller::wait_until_readable;

    #[test]
    fn a_datagram_arrives_with_its_options_on_the_socket_for_its_first_byte() {
        let steering = Steering { data_bit: 0x80, control: [4, 5], lane: None };
        let port = UdpPort::bind((Ipv4Addr::LOCALHOST, 0).into(), 1, 2, steering).unwrap();
        let mut inbox = Inbox::new();
        for (first_byte, socket) in [
            (3, &port.handshakes),
            (4, &port.control),
            (5, &port.control),
            (6, &port.handshakes),
            (0x84, &port.data[0]),
        ] {
            let bytes = [first_byte, 1, 2];
            let run = Outgoing {
                to: port.address,
                from: Some(port.address.ip()),
                link: None,
                traffic_class: 0x20,
                hop_limit: Some(9),
                bytes: &bytes,
                stride: bytes.len(),
            };
            assert_eq!(Outbox::new().send(&port.control, [run].into_iter()).unwrap(), 1);

            wait_until_readable(socket, Duration::from_secs(5));
            let (buffer, mut runs) = inbox.receive(socket, 1).unwrap();
            let incoming = runs.next().unwrap();
            assert_eq!(buffer[incoming.bytes], bytes);
            assert_eq!(incoming.from, port.address);
            assert_eq!(incoming.to, Some(port.address.ip()));
            assert_eq!(incoming.traffic_class, 0x20);
            assert_eq!(incoming.waited.is_zero(), !steering.control.contains(&first_byte));
        }
    }
}
