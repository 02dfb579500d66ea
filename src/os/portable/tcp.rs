//! The system's TCP: the options of a connection, and what little each system tells of it.

use std::io;
#[cfg(unix)]
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::Socket;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::os::reports::Info;

/// The interval at which a socket is asked for its error doubles from the first of these to the second.
const FIRST_ERROR_CHECK: Duration = Duration::from_millis(100);
const LAST_ERROR_CHECK: Duration = Duration::from_secs(2);

/// A system that does not answer is taken to have delivered all. A reset may then overtake the last bytes,
/// but it is never held back.
pub fn info(socket: &TcpStream) -> io::Result<Info> {
    Ok(ask(socket).unwrap_or(Info { is_delivered: true, ..Info::default() }))
}

/// These systems tell only how many bytes have yet to be acknowledged.
#[cfg(unix)]
fn ask(socket: &TcpStream) -> io::Result<Info> {
    let pending = pending_bytes(socket)?;
    let is_waiting = pending > 0;
    Ok(Info {
        is_delivered: !is_waiting,
        has_unsent: is_waiting,
        is_window_closed: is_waiting,
        progress: pending,
        ..Info::default()
    })
}

/// It fails once the connection has ended, since what that holds can never be delivered.
#[cfg(target_os = "linux")]
fn pending_bytes(socket: &TcpStream) -> io::Result<u64> {
    socket.peer_addr()?;
    let mut pending: libc::c_int = 0;
    // SAFETY: the request writes one `int`, and keeps no pointer.
    nix::Error::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut pending) })?;
    Ok(pending as u64)
}

#[cfg(target_os = "macos")]
fn pending_bytes(socket: &TcpStream) -> io::Result<u64> {
    const TCPS_CLOSED: u8 = 0;
    // SAFETY: the type consists of integers, for which zero is valid.
    let mut raw: libc::tcp_connection_info = unsafe { std::mem::zeroed() };
    let mut size = size_of_val(&raw) as libc::socklen_t;
    // SAFETY: the pointer and the size are those of `raw`, and the kernel writes no more than that.
    nix::Error::result(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_CONNECTION_INFO,
            (&raw mut raw).cast(),
            &mut size,
        )
    })?;
    Ok(if raw.tcpi_state == TCPS_CLOSED { 0 } else { raw.tcpi_snd_sbbytes.into() })
}

/// Windows does not tell how much waits to be sent. Nothing does while the window is open and nothing is in
/// flight.
#[cfg(windows)]
fn ask(socket: &TcpStream) -> io::Result<Info> {
    use std::os::windows::io::AsRawSocket;

    use windows_sys::Win32::Networking::WinSock::{SIO_TCP_INFO, TCP_INFO_v0, TCPSTATE_CLOSED, WSAIoctl};

    let version = 0_u32;
    let mut raw = TCP_INFO_v0::default();
    // SAFETY: the pointers and the sizes are those of `version` and `raw`, and the call does not overlap.
    let result = unsafe {
        WSAIoctl(
            socket.as_raw_socket() as usize,
            SIO_TCP_INFO,
            (&raw const version).cast(),
            size_of_val(&version) as u32,
            (&raw mut raw).cast(),
            size_of_val(&raw) as u32,
            &mut 0,
            std::ptr::null_mut(),
            None,
        )
    };
    if result != 0 {
        return Err(io::Error::last_os_error());
    }
    let is_open = raw.State != TCPSTATE_CLOSED;
    let is_window_closed = is_open && raw.SndWnd == 0;
    Ok(Info {
        is_delivered: !is_open || (raw.BytesInFlight == 0 && !is_window_closed),
        has_unsent: is_window_closed,
        is_window_closed,
        progress: raw.BytesOut.wrapping_sub(raw.BytesRetrans.into()),
        ..Info::default()
    })
}

/// Waits until the connection has failed, and takes its error. Windows flags only a connection that could not
/// be opened, so the socket is asked.
pub async fn wait_for_error(socket: &TcpStream) -> Option<io::Error> {
    let mut interval = FIRST_ERROR_CHECK;
    loop {
        let is_flagged = timeout(interval, socket.ready(Interest::ERROR)).await.is_ok();
        let error = socket.take_error().ok().flatten();
        if is_flagged || error.is_some() {
            return error;
        }
        interval = LAST_ERROR_CHECK.min(2 * interval);
    }
}

/// macOS refuses every option once both directions have been shut down, unless it has been told otherwise. A
/// socket that was set to reset would then do so, with its last bytes unsent.
pub fn keep_options_settable(_socket: &Socket) {
    #[cfg(target_os = "macos")]
    {
        const SONPX_SETOPTSHUT: u32 = 1;
        let flags_and_mask = [SONPX_SETOPTSHUT; 2];
        super::socket_options::set(_socket, libc::SOL_SOCKET, libc::SO_NP_EXTENSIONS, flags_and_mask).ok();
    }
}

/// The system's own send buffer is the only limit.
pub fn limit_unsent(_socket: &Socket, _bytes: u32) -> io::Result<()> {
    Ok(())
}

/// The system's own timeout applies. A write that is stuck meets the caller's.
pub fn set_user_timeout(_socket: &Socket, _timeout: Duration) -> io::Result<()> {
    Ok(())
}

/// Lets this user's listener and connections bind one port.
pub fn share_port(socket: &Socket) -> io::Result<()> {
    #[cfg(unix)]
    socket.set_reuse_port(true)?;
    socket.set_reuse_address(true)
}
