//! ICMP echo through the kernel.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

/// How to word a request for, and find a reply from, a socket that `connect` made.
#[derive(Clone, Copy)]
pub struct EchoSocket {
    is_ipv4: bool,
    /// A raw socket sees every ICMP message from its peer, so we tell ours by this.
    raw_id: Option<[u8; 2]>,
}

impl EchoSocket {
    /// A ping socket where net.ipv4.ping_group_range allows one, else a raw one, which needs CAP_NET_RAW.
    pub fn connect(target: IpAddr) -> io::Result<(UdpSocket, Self)> {
        let (domain, protocol) = if target.is_ipv4() {
            (Domain::IPV4, Protocol::ICMPV4)
        } else {
            (Domain::IPV6, Protocol::ICMPV6)
        };
        let open = |kind, raw_id| Socket::new(domain, kind, Some(protocol)).map(|socket| (socket, raw_id));
        let (socket, raw_id) =
            open(Type::DGRAM, None).or_else(|_| open(Type::RAW, Some(super::host::random())))?;
        socket.connect(&SocketAddr::new(target, 0).into())?;
        Ok((socket.into(), Self { is_ipv4: target.is_ipv4(), raw_id }))
    }

    /// `echo` is a request of at least 8 bytes. The kernel does all of this but for raw IPv4.
    pub fn request(self, echo: &[u8]) -> Vec<u8> {
        let mut request = [&echo[..2], &[0, 0], &self.raw_id.unwrap_or_default(), &echo[6..]].concat();
        let checksum = etherparse::checksum::Sum16BitWords::new().add_slice(&request).ones_complement();
        request[2..4].copy_from_slice(&checksum.to_ne_bytes());
        request
    }

    /// The echo reply in what the socket received, if it is one of ours.
    pub fn reply_in(self, received: &[u8]) -> Option<&[u8]> {
        let ip_header_size =
            if self.is_ipv4 && self.raw_id.is_some() { usize::from(received.first()? & 15) * 4 } else { 0 };
        let reply = received.get(ip_header_size..)?;
        let &[kind, _, _, _, high, low] = reply.first_chunk()?;
        (kind == if self.is_ipv4 { 0 } else { 129 } && self.raw_id.is_none_or(|id| id == [high, low]))
            .then_some(reply)
    }
}

/// The round trip, or `None` if no reply came in time. So the demo needs no `ping` installed.
pub fn ping(target: Ipv4Addr, patience: Duration) -> io::Result<Option<Duration>> {
    let ((socket, echo), start, mut received) =
        (EchoSocket::connect(target.into())?, Instant::now(), [0; 256]);
    socket.send(&echo.request(&[8, 0, 0, 0, 0, 0, 0, 1]))?;
    while let Some(left) = patience.checked_sub(start.elapsed()) {
        socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        if socket.recv(&mut received).is_ok_and(|length| echo.reply_in(&received[..length]).is_some()) {
            return Ok(Some(start.elapsed()));
        }
    }
    Ok(None)
}

pub fn needs_no_privilege() -> bool {
    Socket::new(Domain::IPV4, Type::DGRAM, Some(Protocol::ICMPV4)).is_ok()
}
