//! The kernel's TCP: the options of a connection, and what the kernel knows of it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use socket2::Socket;
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::os::reports::Info;

// These are states in the kernel's numbering.
const SYN_SENT: u8 = 2;
const TIME_WAIT: u8 = 6;
const CLOSE: u8 = 7;
const LISTEN: u8 = 10;

/// Reads TCP_INFO (tcp(7)).
pub fn info(socket: &impl AsFd) -> io::Result<Info> {
    // SAFETY: `tcp_info` consists of integers, for which zero is valid.
    let mut raw: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut size = size_of_val(&raw) as libc::socklen_t;
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the pointer and the size are those of `raw`, and the kernel writes no more than that.
    let result =
        unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut raw).cast(), &mut size) };
    nix::Error::result(result)?;
    let is_in_flight = raw.tcpi_unacked > 0;
    let is_waiting = raw.tcpi_notsent_bytes > 0;
    // A peer that is short of memory closes its window on data in flight. Linux tells that since 5.4.
    let tells_window = size as usize > std::mem::offset_of!(libc::tcp_info, tcpi_snd_wnd);
    let is_window_shut_on_flight = is_in_flight && tells_window && raw.tcpi_snd_wnd == 0;
    Ok(Info {
        is_delivered: raw.tcpi_state == CLOSE || !(is_in_flight || is_waiting),
        has_unsent: is_waiting && raw.tcpi_state != CLOSE,
        is_window_closed: (is_waiting && !is_in_flight) || is_window_shut_on_flight,
        progress: raw.tcpi_bytes_acked,
        segments_received: raw.tcpi_segs_in,
        segments_sent: raw.tcpi_segs_out,
        since_ack: Duration::from_millis(raw.tcpi_last_ack_recv.into()),
        unanswered: raw.tcpi_probes.max(raw.tcpi_retransmits),
    })
}

/// Waits until the connection has failed, and takes its error unless a read or a write has.
pub async fn wait_for_error(socket: &TcpStream) -> Option<io::Error> {
    socket.ready(Interest::ERROR).await.ok();
    socket.take_error().ok().flatten()
}

/// Linux always takes options, even once both directions have been shut down.
pub fn keep_options_settable(_socket: &Socket) {}

/// Has the kernel take no more than `bytes` beyond what it can send.
pub fn limit_unsent(socket: &Socket, bytes: u32) -> io::Result<()> {
    socket.set_tcp_notsent_lowat(bytes)
}

/// Has the connection fail once data has gone unacknowledged for `timeout`.
pub fn set_user_timeout(socket: &Socket, timeout: Duration) -> io::Result<()> {
    socket.set_tcp_user_timeout(Some(timeout))
}

/// Lets this user's listener and connections bind one port.
pub fn share_port(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)
}

/// The addresses of a connection.
#[derive(Debug, PartialEq, Eq)]
pub struct Endpoints {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// Lists the open connections of this thread's network namespace (proc_net(5)).
pub fn connections() -> Vec<Endpoints> {
    let read = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
    (read("tcp") + &read("tcp6")).lines().filter_map(parse_connection).collect()
}

fn parse_connection(line: &str) -> Option<Endpoints> {
    let [_slot, local, remote, state, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    if [SYN_SENT, TIME_WAIT, CLOSE, LISTEN].contains(&u8::from_str_radix(state, 16).ok()?) {
        return None;
    }
    Some(Endpoints { local: parse_endpoint(local)?, remote: parse_endpoint(remote)? })
}

/// The kernel prints an address as 32-bit words in the machine's byte order.
fn parse_endpoint(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let printed = data_encoding::HEXUPPER.decode(address.as_bytes()).ok()?;
    let (words, _) = printed.as_chunks();
    let bytes: Vec<u8> = words.iter().flat_map(|word| u32::from_be_bytes(*word).to_ne_bytes()).collect();
    let address = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(v4) => Ipv4Addr::from(v4).into(),
        Err(_) => Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_is_listed_and_its_listener_is_not() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let remote = listener.local_addr().unwrap();
        let client = TcpStream::connect(remote).unwrap();
        let listed = connections();
        assert!(listed.contains(&Endpoints { local: client.local_addr().unwrap(), remote }));
        assert!(listed.iter().all(|connection| connection.remote.port() != 0));
    }
}
