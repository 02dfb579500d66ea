//! ICMP echo (RFC 792, RFC 4443) through the kernel's ping sockets or raw sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::{Duration, Instant};

use etherparse::checksum::Sum16BitWords;
use socket2::{Domain, Protocol, Socket, Type};

use super::{IpVersion, host};

const ICMPV4_ECHO_REQUEST: u8 = 8;
const ICMPV4_ECHO_REPLY: u8 = 0;
const ICMPV6_ECHO_REPLY: u8 = 129;

const TYPE_OFFSET: usize = 0;
const CHECKSUM_FIELD: Range<usize> = 2..4;
const IDENTIFIER_FIELD: Range<usize> = 4..6;

/// The bits of an IPv4 header's first byte that give its size, in 32-bit words.
const IPV4_HEADER_WORDS_MASK: u8 = 0x0f;

/// The shortest wait for a reply. A read timeout of zero would be refused.
const MIN_READ_TIMEOUT: Duration = Duration::from_millis(1);

/// What a user can do if pings are forbidden.
pub const HOW_TO_ALLOW: &str = if cfg!(target_os = "linux") {
    "run `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`, or restart the node as root"
} else {
    "restart the node as an administrator"
};

/// Builds the requests for a socket that `connect` made, and recognises the replies to them.
#[derive(Clone, Copy)]
pub struct EchoSocket {
    version: IpVersion,
    /// The identifier of our requests on a raw socket, which sees every ICMP message from its peer.
    /// On a ping socket the kernel picks the identifier and filters by it.
    raw_identifier: Option<[u8; 2]>,
}

impl EchoSocket {
    /// Opens a ping socket where net.ipv4.ping_group_range allows one, and otherwise a raw socket, which
    /// needs CAP_NET_RAW.
    pub fn connect(target: IpAddr) -> io::Result<(UdpSocket, Self)> {
        let version = IpVersion::of(target);
        let open = |kind| match version {
            IpVersion::V4 => Socket::new(Domain::IPV4, kind, Some(Protocol::ICMPV4)),
            IpVersion::V6 => Socket::new(Domain::IPV6, kind, Some(Protocol::ICMPV6)),
        };
        let (socket, raw_identifier) = match open(Type::DGRAM) {
            // macOS hands a ping socket all that a raw one would get, and leaves the identifier to us.
            Ok(socket) => (socket, cfg!(target_os = "macos").then(host::random)),
            Err(_) => (open(Type::RAW)?, Some(host::random())),
        };
        socket.connect(&SocketAddr::new(target, 0).into())?;
        Ok((socket.into(), Self { version, raw_identifier }))
    }

    /// Returns `echo`, a request of at least 8 bytes, with this socket's identifier and a new checksum.
    ///
    /// Only a raw IPv4 socket depends on that checksum. For the others the kernel computes its own.
    pub fn request(self, echo: &[u8]) -> Vec<u8> {
        let mut request = echo.to_vec();
        request[CHECKSUM_FIELD].fill(0);
        request[IDENTIFIER_FIELD].copy_from_slice(&self.raw_identifier.unwrap_or_default());
        let checksum = Sum16BitWords::new().add_slice(&request).ones_complement();
        request[CHECKSUM_FIELD].copy_from_slice(&checksum.to_ne_bytes());
        request
    }

    /// Returns the echo reply in what the socket received, if it answers one of our requests.
    pub fn reply_in(self, received: &[u8]) -> Option<&[u8]> {
        let reply = self.without_ip_header(received)?;
        let identifier = reply.get(IDENTIFIER_FIELD)?;
        let reply_type = match self.version {
            IpVersion::V4 => ICMPV4_ECHO_REPLY,
            IpVersion::V6 => ICMPV6_ECHO_REPLY,
        };
        if reply[TYPE_OFFSET] == reply_type && self.is_ours(identifier) { Some(reply) } else { None }
    }

    /// Whether `quoted`, which an ICMP error has brought back, starts one of our requests.
    pub fn has_sent(self, quoted: &[u8]) -> bool {
        quoted.get(IDENTIFIER_FIELD).is_some_and(|identifier| self.is_ours(identifier))
    }

    fn is_ours(self, identifier: &[u8]) -> bool {
        self.raw_identifier.is_none_or(|ours| ours == identifier)
    }

    /// Strips the IP header, which only a raw IPv4 socket delivers.
    fn without_ip_header(self, received: &[u8]) -> Option<&[u8]> {
        if self.version == IpVersion::V6 || self.raw_identifier.is_none() {
            return Some(received);
        }
        let header_words = usize::from(received.first()? & IPV4_HEADER_WORDS_MASK);
        received.get(header_words * size_of::<u32>()..)
    }
}

/// Pings `target` once, and returns the round-trip time, or `None` if no reply came within `timeout`.
///
/// The demo uses this, so that it needs no `ping` program.
pub fn ping(target: Ipv4Addr, timeout: Duration) -> io::Result<Option<Duration>> {
    /// An echo request with sequence number 1 and no data.
    const REQUEST: [u8; 8] = [ICMPV4_ECHO_REQUEST, 0, 0, 0, 0, 0, 0, 1];

    let (socket, echo) = EchoSocket::connect(target.into())?;
    let start = Instant::now();
    socket.send(&echo.request(&REQUEST))?;
    let mut buffer = [0; 256];
    while let Some(left) = timeout.checked_sub(start.elapsed()) {
        socket.set_read_timeout(Some(left.max(MIN_READ_TIMEOUT)))?;
        if let Ok(length) = socket.recv(&mut buffer)
            && echo.reply_in(&buffer[..length]).is_some()
        {
            return Ok(Some(start.elapsed()));
        }
    }
    Ok(None)
}

/// Whether this process may open a ping socket, and so can ping without CAP_NET_RAW.
pub fn needs_no_privilege() -> bool {
    Socket::new(Domain::IPV4, Type::DGRAM, Some(Protocol::ICMPV4)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RAW_V4: EchoSocket = EchoSocket { version: IpVersion::V4, raw_identifier: Some([1, 2]) };

    #[test]
    fn a_request_gets_our_identifier_and_a_checksum() {
        assert_eq!(RAW_V4.request(&[8, 0, 9, 9, 9, 9, 0, 1]), [8, 0, 0xf6, 0xfc, 1, 2, 0, 1]);
    }

    #[test]
    fn a_raw_socket_takes_only_replies_with_our_identifier() {
        let after_ip_header = |icmp: &[u8]| [&[0x45; 20], icmp].concat();
        let reply = [0, 0, 0, 0, 1, 2, 0, 1];
        assert_eq!(RAW_V4.reply_in(&after_ip_header(&reply)), Some(&reply[..]));
        assert_eq!(RAW_V4.reply_in(&after_ip_header(&[0, 0, 0, 0, 1, 3, 0, 1])), None);
        assert_eq!(RAW_V4.reply_in(&after_ip_header(&[8, 0, 0, 0, 1, 2, 0, 1])), None);
        assert_eq!(RAW_V4.reply_in(&after_ip_header(&reply[..5])), None);
    }
}
