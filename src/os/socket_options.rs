//! Socket options that socket2 and nix do not offer in the form that we need.

use std::ffi::c_int;
use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

/// Sets an option whose value is one `int`.
pub fn set_int(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let size = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the size are those of `value`, which the call only reads.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), size) };
    nix::Error::result(result)?;
    Ok(())
}

/// Sizes the receive buffer. Without CAP_NET_ADMIN, the kernel cuts the size to net.core.rmem_max.
pub fn set_receive_buffer(socket: &Socket, size: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &size).or_else(|_| socket.set_recv_buffer_size(size))
}

/// Sizes the send buffer. Without CAP_NET_ADMIN, the kernel cuts the size to net.core.wmem_max.
pub fn set_send_buffer(socket: &Socket, size: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::SndBufForce, &size).or_else(|_| socket.set_send_buffer_size(size))
}
