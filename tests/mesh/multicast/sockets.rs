//! The sockets with which the tests send and hear multicast on a node's TUN.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::support::*;

const TUN: &str = "tunhop0";
/// A socket's buffer holds all that a test sends to it, so nothing is lost while the test does
/// something else.
const RECEIVE_BUFFER: usize = 16 << 20;

/// Makes a socket on the TUN of the current namespace.
fn on_tun(like: IpAddr, port: u16) -> Socket {
    let any = if like.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let local = SocketAddr::new(any, port);
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None).unwrap();
    if like.is_ipv6() {
        socket.set_only_v6(true).unwrap();
    }
    socket.bind_device(Some(TUN.as_bytes())).unwrap();
    socket.set_broadcast(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &RECEIVE_BUFFER).unwrap();
    socket.bind(&local.into()).unwrap();
    socket
}

/// Returns a socket on `node` that can send to `destination`.
pub fn sender(lab: &Lab, node: usize, destination: SocketAddr) -> UdpSocket {
    lab.within(node, || on_tun(destination.ip(), 0).into())
}

/// Returns a socket on `node` that hears what is sent to `destination`. It joins that if it is a group.
pub fn listener(lab: &Lab, node: usize, destination: SocketAddr) -> UdpSocket {
    lab.within(node, || {
        let socket = on_tun(destination.ip(), destination.port());
        let index = nix::net::if_::if_nametoindex(TUN).unwrap();
        match destination.ip() {
            IpAddr::V4(group) if group.is_multicast() => {
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index)).unwrap()
            }
            IpAddr::V4(_) => {}
            IpAddr::V6(group) => socket.join_multicast_v6(&group, index).unwrap(),
        }
        socket.into()
    })
}

/// Waits for a datagram, and returns it with its sender.
#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (size, from) = socket.recv_from(&mut buffer).unwrap();
    buffer.truncate(size);
    (buffer, from)
}

/// Sends to `destination` until `listener` hears it.
#[track_caller]
pub fn wait_until_heard(sender: &UdpSocket, destination: SocketAddr, listener: &UdpSocket) {
    static WORDS: AtomicU64 = AtomicU64::new(0);
    // What an earlier call has left in the socket must not count.
    let word = WORDS.fetch_add(1, Ordering::Relaxed);
    listener.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    wait_until(&format!("{destination} is heard"), || {
        sender.send_to(&word.to_be_bytes(), destination).unwrap();
        let mut buffer = [0; 8];
        std::iter::from_fn(|| listener.recv(&mut buffer).ok().map(|_| buffer))
            .any(|heard| heard == word.to_be_bytes())
    });
    listener.set_read_timeout(Some(PATIENCE)).unwrap();
}
