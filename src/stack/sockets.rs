//! Helpers for the host's own sockets, on which the stack meets local clients and the world beyond a gateway.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::os::datagrams::receive_one;
use crate::os::errors::ACCEPT_RETRY_DELAY;

/// One listener serves this many clients at once. More wait in its backlog.
const MAX_CLIENTS: usize = 16_384;
const MAX_DATAGRAM_SIZE: usize = 1 << 16;

/// Registers a listener with the current runtime.
pub fn adopt_tcp(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Registers a socket with the current runtime.
pub fn adopt_udp(socket: std::net::UdpSocket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Accepts clients for ever, and serves each in a task of its own.
pub async fn accept_all<F: Future + 'static>(listener: TcpListener, serve: impl Fn(TcpStream) -> F) {
    let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((client, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        client.set_nodelay(true).ok();
        // Without the box, the task would have room for the future twice.
        let serving = Box::pin(serve(client));
        spawn_local(async move {
            serving.await;
            drop(permit);
        });
    }
}

/// Opens a UDP socket at a free port, in the family of `target`.
pub fn bind_udp_for(target: SocketAddr) -> io::Result<UdpSocket> {
    let any =
        if target.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    adopt_udp(std::net::UdpSocket::bind((any, 0))?)
}

/// Opens a UDP socket that talks only to `target`.
pub async fn connect_udp(target: SocketAddr) -> io::Result<UdpSocket> {
    let socket = bind_udp_for(target)?;
    socket.connect(target).await?;
    Ok(socket)
}

/// Returns the next datagram of any size, or the error that ICMP reported. No buffer is held while it waits.
pub async fn receive_from(socket: &UdpSocket) -> io::Result<(Vec<u8>, SocketAddr)> {
    let receive = || {
        let mut buffer = [0; MAX_DATAGRAM_SIZE];
        let (length, from) = receive_one(&SockRef::from(socket), &mut buffer)?;
        Ok((buffer[..length].to_vec(), from))
    };
    socket.async_io(Interest::READABLE | Interest::ERROR, receive).await
}

/// Awaits `operation`, and fails with `TimedOut` if it takes longer than `limit`.
pub async fn io_timeout<T>(limit: Duration, operation: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, operation).await?
}
