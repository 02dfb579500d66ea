//! Beacons on the host's LANs, by multicast.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until};

use crate::os::host;
use crate::os::netlink::{self, LinkAddress};
use crate::overlay::{Beacon, BeaconKey};
use crate::trust::NodeId;

const PORT: u16 = 6979;
/// Neither is routed: the first is sent with a TTL of 1, and the second is link-local.
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(239, 255, 69, 80);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6980);
/// After a change of network the gap between beacons doubles from the first to the second.
const GAP_MIN: Duration = Duration::from_millis(250);
const GAP_MAX: Duration = Duration::from_secs(30);

pub struct Discovery {
    key: BeaconKey,
    own: Beacon,
    /// For IPv4 and for IPv6.
    listeners: [Option<UdpSocket>; 2],
    sources: Vec<LinkAddress>,
    due: Instant,
    gap: Duration,
}

fn listen(any: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(any, PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // Every node of this host gets a copy.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if any.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

impl Discovery {
    pub fn new(key: BeaconKey, own: Beacon) -> Self {
        let listeners =
            [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].map(|any| listen(any).ok());
        Self { key, own, listeners, sources: Vec::new(), due: Instant::now(), gap: GAP_MIN }
    }

    /// Uses one of `addresses` on each link that has a LAN: IPv4 if it can.
    pub fn set_addresses(&mut self, addresses: &[LinkAddress]) {
        let mut sources: Vec<LinkAddress> =
            addresses.iter().filter(|address| address.is_on_lan).cloned().collect();
        sources.sort_by_key(|source| (source.link.clone(), source.network.is_ipv6()));
        sources.dedup_by_key(|source| source.link.clone());
        for index in sources.iter().filter_map(|source| netlink::link_index(&source.link).ok()) {
            // Joining twice fails, and does no harm.
            let [v4, v6] = self.listeners.each_ref().map(|listener| listener.as_ref().map(SockRef::from));
            v4.map(|socket| {
                socket.join_multicast_v4_n(&GROUP_V4, &socket2::InterfaceIndexOrAddress::Index(index))
            });
            v6.map(|socket| socket.join_multicast_v6(&GROUP_V6, index));
        }
        if std::mem::replace(&mut self.sources, sources) != self.sources {
            self.announce_soon();
        }
    }

    pub fn set_id(&mut self, id: NodeId) {
        self.own.id = id;
        self.announce_soon();
    }

    pub fn announce_soon(&mut self) {
        (self.due, self.gap) = (Instant::now(), GAP_MIN);
    }

    /// The next member that is heard. Sends our own beacons meanwhile.
    pub async fn next(&mut self) -> (Beacon, SocketAddr) {
        loop {
            let (mut datagram, from) = tokio::select! {
                Some(received) = receive(&self.listeners[0]) => received,
                Some(received) = receive(&self.listeners[1]) => received,
                () = sleep_until(self.due) => {
                    (self.due, self.gap) = (Instant::now() + self.gap, (self.gap * 2).min(GAP_MAX));
                    self.sources.iter().for_each(|source| drop(self.send(source)));
                    continue;
                }
            };
            if let Some(beacon) = self.key.open(&mut datagram, from.ip()) {
                return (beacon, from);
            }
        }
    }

    fn send(&self, source: &LinkAddress) -> io::Result<()> {
        let (address, index) = (source.network.ip(), netlink::link_index(&source.link)?);
        let (from, to): (SocketAddr, SocketAddr) = match address {
            IpAddr::V4(address) => ((address, 0).into(), (GROUP_V4, PORT).into()),
            IpAddr::V6(address) => (
                SocketAddrV6::new(address, 0, 0, index).into(),
                SocketAddrV6::new(GROUP_V6, PORT, 0, index).into(),
            ),
        };
        let socket = std::net::UdpSocket::bind(from)?;
        socket.set_nonblocking(true)?;
        socket.send_to(&self.key.seal(self.own, address, host::random()), to).map(drop)
    }
}

async fn receive(listener: &Option<UdpSocket>) -> Option<(Vec<u8>, SocketAddr)> {
    let mut buffer = [0; 128];
    let (length, from) = listener.as_ref()?.recv_from(&mut buffer).await.ok()?;
    Some((buffer[..length].to_vec(), from))
}
