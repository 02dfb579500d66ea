//! One ICMP echo through the kernel, so that the demo needs no `ping` installed. Needs CAP_NET_RAW.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type, SlicedPacket, TransportSlice};
use socket2::{Domain, Protocol, Socket, Type};

/// The round trip, or `None` if no reply came in time.
pub fn ping(target: Ipv4Addr, patience: Duration) -> io::Result<Option<Duration>> {
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?;
    let echo = IcmpEchoHeader::from_bytes(super::host::random());
    let request = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &[]).to_bytes();
    let start = Instant::now();
    socket.send_to(&request, &SocketAddr::from((target, 0)).into())?;
    let mut packet = [0; 256];
    while let Some(left) = patience.checked_sub(start.elapsed()) {
        socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        let Ok(length) = (&socket).read(&mut packet) else { break };
        if let Ok(SlicedPacket { transport: Some(TransportSlice::Icmpv4(icmp)), .. }) =
            SlicedPacket::from_ip(&packet[..length])
            && icmp.icmp_type() == Icmpv4Type::EchoReply(echo)
        {
            return Ok(Some(start.elapsed()));
        }
    }
    Ok(None)
}
