//! The system's TCP: the options of a connection, and what little each system tells of it.

use std::io;
use std::time::Duration;

use socket2::Socket;
use tokio::net::TcpStream;

use crate::os::reports::Info;

/// A system that does not answer is taken to have delivered all. A reset may then overtake the last bytes,
/// but it is never held back.
pub fn info(socket: &TcpStream) -> io::Result<Info> {
    Ok(ask(socket).unwrap_or(Info { is_delivered: true, ..Info::default() }))
}

/// These systems tell only how many bytes have yet to be acknowledged.
#[cfg(unix)]
fn ask(socket: &TcpStream) -> io::Result<Info> {
    use std::os::fd::AsRawFd;

    let mut pending: libc::c_int = 0;
    #[cfg(target_os = "linux")]
    // SAFETY: the request writes one `int`, and keeps no pointer.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut pending) };
    #[cfg(target_os = "macos")]
    // SAFETY: the pointer and the size are those of `pending`.
    let result = unsafe {
        let mut size = size_of_val(&pending) as libc::socklen_t;
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NWRITE,
            (&raw mut pending).cast(),
            &mut size,
        )
    };
    nix::Error::result(result)?;
    // A connection that has ended has no peer, and what it holds can never be delivered.
    let is_waiting = pending > 0 && socket.peer_addr().is_ok();
    Ok(Info {
        is_delivered: !is_waiting,
        has_unsent: is_waiting,
        is_window_closed: is_waiting,
        progress: pending as u64,
        ..Info::default()
    })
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
