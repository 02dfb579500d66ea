//! The kernel's network configuration, through rtnetlink.

mod links;
mod routes;

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, RawFd};

pub use links::{LinkAddress, Mac, VethEnd, addresses, link_index};
use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::sys::socket::{NetlinkAddr, bind};
pub use routes::{MAIN_TABLE, Route, Rule, Target};
use socket2::{Domain, Protocol, Socket, Type};

/// The most that the kernel puts in one datagram of a dump.
const REPLY_SIZE: usize = 32 << 10;

/// Acts on the network namespace in which it was opened.
pub struct Netlink(Socket);

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(libc::NETLINK_ROUTE)))
            .map(Self)
    }

    fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | flags).map(drop)
    }

    fn dump(&self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(message, NLM_F_DUMP)
    }

    fn exchange(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes)?;

        let (mut replies, mut buffer) = (Vec::new(), vec![0; REPLY_SIZE]);
        loop {
            let length = (&self.0).read(&mut buffer)?;
            let mut rest = &buffer[..length];
            while let Some(size) =
                rest.first_chunk().map(|&size| u32::from_ne_bytes(size) as usize).filter(|&size| size > 0)
            {
                // A message that the crate cannot read is one that we do not need.
                match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                    Ok(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                    Err(error) if flags & NLM_F_ACK != 0 => return Err(io::Error::other(error)),
                    _ => {}
                }
                rest = rest.get(size.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// Becomes readable when a link, an address or a route changes.
pub struct Watcher(Socket);

impl Watcher {
    pub fn open() -> io::Result<Self> {
        let Netlink(socket) = Netlink::open()?;
        let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let groups = libc::RTMGRP_LINK | addresses | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Discards the notices. ENOBUFS only says that there were more.
    pub fn drain(&self) {
        while (&self.0)
            .read(&mut [0])
            .map_or_else(|error| error.raw_os_error() == Some(libc::ENOBUFS), |_| true)
        {}
    }
}

impl AsRawFd for Watcher {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
