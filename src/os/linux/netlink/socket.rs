//! Netlink sockets, and the rtnetlink one that sends a request at a time and collects the replies
//! (netlink(7)).

use std::io::{self, Read};
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::AddressFamily;
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{Domain, Protocol, Socket, Type};

use super::message::Message;
use crate::os::{IpVersion, socket_options};

/// The most that the kernel puts in one datagram of a dump.
pub const MAX_DATAGRAM_SIZE: usize = 32 << 10;
/// Each message, and each attribute in it, starts at a multiple of this (NLMSG_ALIGNTO).
const ALIGNMENT: usize = 4;
/// With this port id, the kernel picks one for the socket.
const ANY_PORT_ID: u32 = 0;

/// A blocking socket for requests to the kernel.
pub struct RouteSocket(Socket);

impl RouteSocket {
    pub fn open() -> io::Result<Self> {
        let socket = open_raw(libc::NETLINK_ROUTE)?;
        // With this the kernel dumps only the table that is asked for. Linux before 4.20 dumps them all.
        socket_options::set_int(&socket, libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, 1).ok();
        Ok(Self(socket))
    }

    /// Creates an object. `flags` say what happens if it exists already.
    pub fn create(&self, message: Message, flags: u16) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | flags, |_| ControlFlow::Continue(()))
    }

    /// Changes or deletes an object.
    pub fn change(&self, message: Message) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK, |_| ControlFlow::Continue(()))
    }

    /// Asks for one object.
    pub fn get(&self, message: Message) -> io::Result<Option<Message>> {
        let mut object = None;
        self.exchange(message, NLM_F_ACK, |reply| {
            object = Some(reply);
            ControlFlow::Continue(())
        })?;
        Ok(object)
    }

    /// Shows `visit` the objects of one kind until it has seen enough. The rest go with the socket.
    pub fn dump(self, message: Message, visit: impl FnMut(Message) -> ControlFlow<()>) -> io::Result<()> {
        self.exchange(message, NLM_F_DUMP, visit)
    }

    /// Sends a request, and passes on the replies that come before its acknowledgement or the end of its
    /// dump.
    fn exchange(
        &self,
        message: Message,
        flags: u16,
        mut visit: impl FnMut(Message) -> ControlFlow<()>,
    ) -> io::Result<()> {
        self.0.send(&encode_request(message, flags))?;

        let awaits_ack = flags & NLM_F_ACK != 0;
        let mut datagram = vec![0; MAX_DATAGRAM_SIZE];
        let mut unreadable = None;
        loop {
            let length = (&self.0).read(&mut datagram)?;
            for message in messages_in(&datagram[..length]) {
                let flow = match NetlinkMessage::deserialize(message).map(|reply| reply.payload) {
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                    // An error message without a code is the acknowledgement.
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => ControlFlow::Break(()),
                    Ok(NetlinkPayload::InnerMessage(reply)) => visit(reply),
                    // The acknowledgement must still be read, or the next request would take it for its own.
                    Err(error) if awaits_ack => {
                        unreadable = Some(io::Error::other(error));
                        continue;
                    }
                    // In a dump, a message that the crate cannot read is one that we do not need.
                    _ => continue,
                };
                if flow.is_break() {
                    return unreadable.map_or(Ok(()), Err);
                }
            }
        }
    }
}

/// Opens a blocking socket of this netlink protocol, which belongs to no multicast group.
pub fn open_raw(protocol: libc::c_int) -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(protocol)))
}

/// Opens a non-blocking socket that gets the notifications of these multicast groups.
pub fn open_subscribed(protocol: libc::c_int, groups: &[u32]) -> io::Result<Socket> {
    let socket = open_raw(protocol)?;
    let mask = groups.iter().fold(0, |mask, group| mask | 1 << (group - 1));
    bind(socket.as_raw_fd(), &NetlinkAddr::new(ANY_PORT_ID, mask))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Returns the address family by which messages name `version`.
pub fn family(version: IpVersion) -> AddressFamily {
    match version {
        IpVersion::V4 => AddressFamily::Inet,
        IpVersion::V6 => AddressFamily::Inet6,
    }
}

pub fn version_of(address_family: AddressFamily) -> Option<IpVersion> {
    IpVersion::BOTH.into_iter().find(|&version| family(version) == address_family)
}

/// Yields each whole message of a datagram, with its header.
pub fn messages_in(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let size = u32::from_ne_bytes(*datagram.first_chunk()?) as usize;
        let message = datagram.get(..size).filter(|_| size >= size_of::<libc::nlmsghdr>())?;
        datagram = datagram.get(size.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some(message)
    })
}

/// Returns the type field of a message from [`messages_in`].
pub fn type_of(message: &[u8]) -> u16 {
    let at = std::mem::offset_of!(libc::nlmsghdr, nlmsg_type);
    u16::from_ne_bytes([message[at], message[at + 1]])
}

fn encode_request(message: Message, flags: u16) -> Vec<u8> {
    let mut request = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}
