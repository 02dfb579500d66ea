//! Notifications that the kernel's network configuration has changed.

use std::io::{self, ErrorKind, Read};

use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::message::Message;
use super::routes::Route;
use super::socket;
use crate::os::poller::watched;

const NETWORK_GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// Only notifications about routes are read to the end, and this holds any of those.
const READ_SIZE: usize = 4096;

/// What one notification says.
pub enum Change {
    /// This route has been added or deleted.
    Route(Route),
    /// Something else has changed. A link that goes down takes its IPv4 routes along, with no word of them.
    Other,
    /// There were more notifications than the socket holds, so anything may have changed.
    Unknown,
}

/// A subscription to some of the kernel's notifications. It needs a tokio runtime.
pub struct Watcher(AsyncFd<Socket>);

impl Watcher {
    /// Watches links, addresses, routes, rules and whether packets are forwarded.
    pub fn of_network() -> io::Result<Self> {
        watched(socket::open_subscribed(libc::NETLINK_ROUTE, &NETWORK_GROUPS)?).map(Self)
    }

    /// Watches the nftables rule set, which needs CAP_NET_ADMIN.
    pub fn of_firewall() -> io::Result<Self> {
        let group = libc::NFNLGRP_NFTABLES as u32;
        watched(socket::open_subscribed(libc::NETLINK_NETFILTER, &[group])?).map(Self)
    }

    /// Waits for the next notification. It is cancel safe.
    pub async fn next(&self) -> Change {
        let mut datagram = [0; READ_SIZE];
        let read = |mut socket: &Socket| socket.read(&mut datagram);
        match self.0.async_io(tokio::io::Interest::READABLE, read).await {
            Ok(length) => route_in(&datagram[..length]).map_or(Change::Other, Change::Route),
            Err(_) => Change::Unknown,
        }
    }

    /// Discards the notifications that wait, for a caller that is about to look at everything anyway.
    pub fn discard(&self) {
        /// A socket of the default size holds fewer, so this ends even during a flood.
        const MAX_WAITING: usize = 1024;
        for _ in 0..MAX_WAITING {
            if self.0.get_ref().read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return;
            }
        }
    }
}

fn route_in(datagram: &[u8]) -> Option<Route> {
    let is_about_route =
        |message: &&[u8]| matches!(socket::type_of(message), libc::RTM_NEWROUTE | libc::RTM_DELROUTE);
    let message = socket::messages_in(datagram).find(is_about_route)?;
    match NetlinkMessage::deserialize(message).ok()?.payload {
        NetlinkPayload::InnerMessage(Message::NewRoute(route) | Message::DelRoute(route)) => {
            Route::parse(&route)
        }
        _ => None,
    }
}
