//! The rtnetlink socket, which sends one request at a time and collects the replies (netlink(7)).

use std::io::{self, Read};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Protocol, Socket, Type};

use crate::os::IpVersion;

/// The most that the kernel puts in one datagram of a dump.
const MAX_DATAGRAM_SIZE: usize = 32 << 10;
/// Each message in a datagram starts at a multiple of this (NLMSG_ALIGNTO).
const MESSAGE_ALIGNMENT: usize = 4;

/// A blocking socket for requests to the kernel.
pub struct RouteSocket(Socket);

impl RouteSocket {
    pub fn open() -> io::Result<Self> {
        open_raw().map(Self)
    }

    /// Creates an object. `flags` say what happens if it exists already.
    pub fn create(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | flags)?;
        Ok(())
    }

    /// Changes or deletes an object.
    pub fn change(&self, message: RouteNetlinkMessage) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK)?;
        Ok(())
    }

    /// Asks for one object.
    pub fn get(&self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(message, NLM_F_ACK)
    }

    /// Asks for all objects of one kind.
    pub fn dump(&self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(message, NLM_F_DUMP)
    }

    /// Sends a request, and returns the replies that come before its acknowledgement or the end of its dump.
    fn exchange(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.0.send(&encode_request(message, flags))?;

        let awaits_ack = flags & NLM_F_ACK != 0;
        let mut replies = Vec::new();
        let mut datagram = vec![0; MAX_DATAGRAM_SIZE];
        loop {
            let length = (&self.0).read(&mut datagram)?;
            let mut rest = &datagram[..length];
            while let Some(size) = first_message_size(rest) {
                match NetlinkMessage::deserialize(rest).map(|reply| reply.payload) {
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                    // An error message without a code is the acknowledgement.
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(replies),
                    Ok(NetlinkPayload::InnerMessage(reply)) => replies.push(reply),
                    Err(error) if awaits_ack => return Err(io::Error::other(error)),
                    // In a dump, a message that the crate cannot read is one that we do not need.
                    _ => {}
                }
                rest = rest.get(size.next_multiple_of(MESSAGE_ALIGNMENT)..).unwrap_or_default();
            }
        }
    }
}

/// Opens an rtnetlink socket that belongs to no multicast group.
pub fn open_raw() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(libc::NETLINK_ROUTE)))
}

/// Returns the address family by which messages name `version`.
pub fn family(version: IpVersion) -> AddressFamily {
    match version {
        IpVersion::V4 => AddressFamily::Inet,
        IpVersion::V6 => AddressFamily::Inet6,
    }
}

fn encode_request(message: RouteNetlinkMessage, flags: u16) -> Vec<u8> {
    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}

/// Returns the length field of the message that starts `bytes`, or `None` if no message is left.
fn first_message_size(bytes: &[u8]) -> Option<usize> {
    match u32::from_ne_bytes(*bytes.first_chunk()?) {
        0 => None,
        size => Some(size as usize),
    }
}
