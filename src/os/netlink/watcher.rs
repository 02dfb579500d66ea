//! Notifications that the kernel's network configuration has changed.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};

use nix::sys::socket::{NetlinkAddr, bind};
use socket2::Socket;

use super::socket;

/// The multicast groups for changes of links, addresses and routes.
const GROUPS: libc::c_int = libc::RTMGRP_LINK
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV6_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV6_ROUTE;
/// With this port id, the kernel picks one for the socket.
const ANY_PORT_ID: u32 = 0;

/// A descriptor that becomes readable when a link, an address or a route changes.
pub struct Watcher(Socket);

impl Watcher {
    pub fn open() -> io::Result<Self> {
        let socket = socket::open_raw()?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(ANY_PORT_ID, GROUPS as u32))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Discards the notifications that have arrived.
    pub fn drain(&self) {
        loop {
            match (&self.0).read(&mut [0]) {
                Ok(_) => {}
                // This error only says that there were more notifications than the buffer holds.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {}
                Err(_) => return,
            }
        }
    }
}

impl AsRawFd for Watcher {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
