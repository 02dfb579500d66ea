//! LAN discovery: sends and hears multicast beacons, by which members on one LAN find each other.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until};
use tracing::debug;

use crate::os::datagrams::share_multicast_port;
use crate::os::links::LinkAddress;
use crate::os::{host, network};
use crate::overlay::{Beacon, BeaconKey};
use crate::trust::{Mesh, NodeId};

pub const BEACON_PORT: u16 = 6979;
/// Neither group is routed: the first is sent to with a TTL of 1, and the second is link-local.
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(239, 255, 69, 80);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6980);
/// After a change of network, the interval between beacons backs off from the first of these to the second.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
const MAX_INTERVAL: Duration = Duration::from_secs(30);
/// The buffer for a received beacon is this long, which is more than one needs.
const RECEIVE_SIZE: usize = 128;

/// A beacon that has arrived.
pub struct Heard {
    pub beacon: Beacon,
    pub from: SocketAddr,
    /// How many rotations its sender has missed.
    pub behind: usize,
}

pub struct Discovery {
    /// The key of this generation of the mesh, and then those of the earlier ones.
    keys: Vec<BeaconKey>,
    own: Beacon,
    /// A listener is missing if it could not be bound, as on a host without that IP version.
    ipv4_listener: Option<UdpSocket>,
    ipv6_listener: Option<UdpSocket>,
    /// The addresses that beacons are sent from, one for each LAN.
    sources: Vec<LinkAddress>,
    /// A socket for each LAN, by its link's index, which only keeps the host in the groups there. One socket
    /// can join on no more than 20 links (`igmp_max_memberships`), but on Linux a listener hears what any has
    /// joined.
    memberships: BTreeMap<u32, Socket>,
    next_beacon: Instant,
    interval: Duration,
}

impl Discovery {
    pub fn new(mesh: &Mesh, own: Beacon) -> Self {
        Self {
            keys: vec![BeaconKey::new(mesh)],
            own,
            ipv4_listener: listen(Ipv4Addr::UNSPECIFIED.into()).ok(),
            ipv6_listener: listen(Ipv6Addr::UNSPECIFIED.into()).ok(),
            sources: Vec::new(),
            memberships: BTreeMap::new(),
            next_beacon: Instant::now(),
            interval: MIN_INTERVAL,
        }
    }

    /// Takes the host's addresses. On each LAN it uses one of them, an IPv4 address if there is one.
    pub fn set_addresses(&mut self, addresses: &[LinkAddress]) {
        let mut sources: Vec<_> = addresses.iter().filter(|address| address.is_on_lan).cloned().collect();
        sources.sort_by_key(|source| (source.link.clone(), source.network.is_ipv6()));
        sources.dedup_by_key(|source| source.link.clone());
        let links = sources.iter().filter_map(|source| network::link_index(&source.link).ok());
        let mut earlier = std::mem::take(&mut self.memberships);
        self.memberships =
            links.filter_map(|link| Some((link, join_groups(earlier.remove(&link), link).ok()?))).collect();
        sources.iter().for_each(|source| self.join_with_listeners(source));
        if sources != self.sources {
            self.sources = sources;
            self.announce_soon();
        }
    }

    /// On macOS and Windows a socket hears only the groups that it has joined itself.
    fn join_with_listeners(&self, source: &LinkAddress) {
        if let (Some(listener), IpAddr::V4(address)) = (&self.ipv4_listener, source.network.ip()) {
            listener.join_multicast_v4(GROUP_V4, address).ok();
        }
        if let (Some(listener), Ok(link)) = (&self.ipv6_listener, network::link_index(&source.link)) {
            listener.join_multicast_v6(&GROUP_V6, link).ok();
        }
    }

    /// Has the beacons carry a new id, after this node's addresses have moved.
    pub fn set_id(&mut self, id: NodeId) {
        self.own.id = id;
        self.announce_soon();
    }

    /// Takes the keys of this node's generation of the mesh, and then those of the earlier ones.
    pub fn set_generations(&mut self, generations: &[Mesh]) {
        self.keys = generations.iter().map(BeaconKey::new).collect();
        self.announce_soon();
    }

    /// Has a beacon sent at once, and starts the backoff again.
    pub fn announce_soon(&mut self) {
        self.next_beacon = Instant::now();
        self.interval = MIN_INTERVAL;
    }

    /// Waits for a member's beacon, and sends this node's own meanwhile. It is cancel safe.
    pub async fn next(&mut self) -> Heard {
        loop {
            let (datagram, from) = tokio::select! {
                Some(received) = receive(self.ipv4_listener.as_ref()) => received,
                Some(received) = receive(self.ipv6_listener.as_ref()) => received,
                () = sleep_until(self.next_beacon) => {
                    self.send_beacons();
                    continue;
                }
            };
            for (behind, key) in self.keys.iter().enumerate() {
                // A key that does not fit spoils the bytes that it is tried on.
                let Some(beacon) = key.open(&mut datagram.clone(), from.ip()) else { continue };
                // Multicast loops our own beacons back to us.
                if beacon != self.own {
                    debug!(peer = %beacon.id, address = %from.ip(), port = beacon.port, "beacon heard");
                }
                return Heard { beacon, from, behind };
            }
        }
    }

    fn send_beacons(&mut self) {
        self.next_beacon = Instant::now() + self.interval;
        self.interval = (self.interval * 2).min(MAX_INTERVAL);
        for source in &self.sources {
            if let Err(error) = self.send_beacon(source) {
                debug!(address = %source.network.ip(), %error, "beacon not sent");
            }
        }
    }

    /// Sends one beacon from a socket of its own, by the link of `source`.
    fn send_beacon(&self, source: &LinkAddress) -> io::Result<()> {
        let address = source.network.ip();
        let link_index = network::link_index(&source.link)?;
        let on_link = |address: IpAddr, port| match address {
            IpAddr::V4(_) => SocketAddr::new(address, port),
            IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, link_index).into(),
        };
        let group = if address.is_ipv4() { GROUP_V4.into() } else { GROUP_V6.into() };
        let socket = std::net::UdpSocket::bind(on_link(address, 0))?;
        socket.set_nonblocking(true)?;
        match address {
            IpAddr::V4(address) => SockRef::from(&socket).set_multicast_if_v4(&address)?,
            IpAddr::V6(_) => SockRef::from(&socket).set_multicast_if_v6(link_index)?,
        }
        socket.send_to(&self.keys[0].seal(self.own, address, host::random()), on_link(group, BEACON_PORT))?;
        Ok(())
    }
}

/// Joins the multicast groups on a link, with `socket` or a new one. Joining a second time fails, and does no
/// harm.
fn join_groups(socket: Option<Socket>, link_index: u32) -> io::Result<Socket> {
    let open = |domain| Socket::new(domain, Type::DGRAM, None);
    let socket = socket.map_or_else(|| open(Domain::IPV6).or_else(|_| open(Domain::IPV4)), Ok)?;
    socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(link_index)).ok();
    socket.join_multicast_v6(&GROUP_V6, link_index).ok();
    Ok(socket)
}

fn listen(any: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(any, BEACON_PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // With this, every node on this host gets a copy of each beacon.
    share_multicast_port(&socket)?;
    socket.set_nonblocking(true)?;
    if any.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

/// Waits for a datagram. Returns `None` after an error, and at once if there is no listener.
async fn receive(listener: Option<&UdpSocket>) -> Option<(Vec<u8>, SocketAddr)> {
    let mut buffer = [0; RECEIVE_SIZE];
    let (length, from) = listener?.recv_from(&mut buffer).await.ok()?;
    Some((buffer[..length].to_vec(), from))
}
