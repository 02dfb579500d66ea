//! The system's sockets behind one port.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, OnceLock, RwLock};
use std::time::Instant;

use mio::{Interest, Registry, Token};
use quinn_udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, SockRef, Socket, Type};
use tracing::debug;

use super::fragments;
use crate::os::IpVersion;
use crate::os::datagrams::{Fragments, Outgoing};
use crate::os::portable::poller::Readiness;
use crate::os::portable::socket_options::{reset_hop_limit, set_hop_limit};
use crate::sync::lock;

/// The largest of these that the system grants is the receive buffer's size.
const RECEIVE_BUFFERS: [usize; 2] = [4 << 20, 256 << 10];
/// Data fills the send buffer up to this. What a slow link cannot take then waits in its own, fair queue.
const SEND_BUFFER: usize = 128 << 10;
/// Control frames may fill it further.
const URGENT_SEND_BUFFER: usize = 4 * SEND_BUFFER;
/// A port that the system picks for IPv6 may be taken for IPv4, so this many are tried.
const FREE_PORT_ATTEMPTS: usize = 8;

/// What is known of a run that has arrived, beside its bytes.
pub struct Label {
    pub from: SocketAddr,
    pub to: Option<IpAddr>,
    pub traffic_class: u8,
    pub stride: usize,
    pub arrived: Instant,
}

/// The sockets of one port. macOS has fewer options for IPv4 on a dual-stack socket, so each version has its
/// own.
pub struct Wires {
    pub address: SocketAddr,
    ipv4: Option<Arc<Wire>>,
    ipv6: Option<Arc<Wire>>,
}

impl Wires {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let retries = if address.port() == 0 { FREE_PORT_ATTEMPTS } else { 0 };
        (0..retries).find_map(|_| Self::bind_once(address).ok()).map_or_else(|| Self::bind_once(address), Ok)
    }

    fn bind_once(address: SocketAddr) -> io::Result<Self> {
        let first = Arc::new(Wire::bind(address)?);
        let address = first.socket().local_addr()?;
        if address.is_ipv4() {
            return Ok(Self { address, ipv4: Some(first), ipv6: None });
        }
        let bind_ipv4 = || Wire::bind((Ipv4Addr::UNSPECIFIED, address.port()).into()).map(Arc::new);
        Ok(Self {
            address,
            ipv4: address.ip().is_unspecified().then(bind_ipv4).transpose()?,
            ipv6: Some(first),
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Wire>> {
        self.ipv4.iter().chain(&self.ipv6)
    }

    pub fn of(&self, version: IpVersion) -> Option<&Wire> {
        match version {
            IpVersion::V4 => self.ipv4.as_deref(),
            IpVersion::V6 => self.ipv6.as_deref(),
        }
    }
}

/// What a socket is set to.
struct Options {
    hop_limit: Option<u8>,
    fragments: Fragments,
}

/// One socket of the system's.
pub struct Wire {
    /// Only a change of its registration locks this for writing.
    socket: RwLock<mio::net::UdpSocket>,
    /// quinn-udp refuses an IPv4 socket under Wine. That then does without ECN, offload and its own address.
    state: Option<UdpSocketState>,
    version: IpVersion,
    /// A sender holds this lock, since quinn-udp takes none of these options for one send.
    options: Mutex<Options>,
    registration: OnceLock<(&'static Registry, Token)>,
    pub writable: Readiness,
}

impl Wire {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        RECEIVE_BUFFERS.into_iter().find(|&size| socket.set_recv_buffer_size(size).is_ok());
        socket.bind(&address.into())?;
        socket.set_nonblocking(true)?;
        socket.set_send_buffer_size(SEND_BUFFER)?;
        let state = UdpSocketState::new((&socket).into());
        let state = state.inspect_err(|error| debug!(%address, %error, "UDP socket has no options")).ok();
        let wire = Self {
            socket: RwLock::new(mio::net::UdpSocket::from_std(socket.into())),
            state,
            version: IpVersion::of(address.ip()),
            options: Mutex::new(Options { hop_limit: None, fragments: Fragments::Forbidden }),
            registration: OnceLock::new(),
            writable: Readiness::default(),
        };
        wire.writable.set(true);
        Ok(wire)
    }

    fn socket(&self) -> impl std::ops::Deref<Target = mio::net::UdpSocket> {
        self.socket.read().expect("a panic ends the process")
    }

    fn socket_to_register(&self) -> impl std::ops::DerefMut<Target = mio::net::UdpSocket> {
        self.socket.write().expect("a panic ends the process")
    }

    pub fn can_segment(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.max_gso_segments() > 1)
    }

    pub fn register(&self, registry: &'static Registry, token: Token) -> io::Result<()> {
        self.registration.set((registry, token)).ok();
        registry.register(&mut *self.socket_to_register(), token, Interest::READABLE)
    }

    /// Notes whether the send buffer has room. The reactor is woken for room only while there is none, since
    /// Linux would wake it for every datagram that leaves.
    pub fn set_writable(&self, is_writable: bool) {
        let mut socket = self.socket_to_register();
        let interest = if is_writable { Interest::READABLE } else { Interest::READABLE | Interest::WRITABLE };
        self.writable.set(is_writable);
        if let Some(&(registry, token)) = self.registration.get() {
            registry.reregister(&mut *socket, token, interest).ok();
        }
    }

    /// Receives one run into `buffer`, and returns its length.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Label)> {
        let socket = self.socket();
        let Some(state) = &self.state else {
            let (length, from) = socket.recv_from(buffer)?;
            return Ok((
                length,
                Label { from, to: None, traffic_class: 0, stride: length, arrived: Instant::now() },
            ));
        };
        let mut meta = [RecvMeta::default()];
        socket.try_io(|| state.recv((&*socket).into(), &mut [IoSliceMut::new(buffer)], &mut meta))?;
        let [RecvMeta { addr, len, stride, ecn, dst_ip, .. }] = meta;
        let traffic_class = ecn.map_or(0, |ecn| ecn as u8);
        Ok((len, Label { from: addr, to: dst_ip, traffic_class, stride, arrived: Instant::now() }))
    }

    pub fn send(&self, run: &Outgoing, fragments: Fragments) -> io::Result<()> {
        let outcome = self.send_locked(&mut lock(&self.options), run, fragments);
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            self.set_writable(false);
        }
        outcome
    }

    /// Sends a run even if data has filled the send buffer.
    pub fn send_urgently(&self, run: &Outgoing, fragments: Fragments) -> io::Result<()> {
        let options = &mut lock(&self.options);
        match self.send_locked(options, run, fragments) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let resize = |size| SockRef::from(&*self.socket()).set_send_buffer_size(size);
                resize(URGENT_SEND_BUFFER)?;
                let outcome = self.send_locked(options, run, fragments);
                resize(SEND_BUFFER).and(outcome)
            }
            outcome => outcome,
        }
    }

    fn send_locked(&self, options: &mut Options, run: &Outgoing, fragments: Fragments) -> io::Result<()> {
        let socket = self.socket();
        if options.hop_limit != run.hop_limit {
            match run.hop_limit {
                Some(hops) => set_hop_limit(&SockRef::from(&*socket), self.version, hops)?,
                None => reset_hop_limit(&SockRef::from(&*socket), self.version)?,
            }
            options.hop_limit = run.hop_limit;
        }
        if std::mem::replace(&mut options.fragments, fragments) != fragments {
            // macOS has the option for IPv4 only since version 11.
            fragments::set(&SockRef::from(&*socket), self.version, fragments).ok();
        }
        let Some(state) = &self.state else { return socket.send_to(run.bytes, run.to).map(drop) };
        // Windows refuses to send a congestion mark, so there a relay drops such a datagram,
        // which says the same.
        let transmit = Transmit {
            destination: run.to,
            ecn: EcnCodepoint::from_bits(run.traffic_class),
            contents: run.bytes,
            segment_size: Some(run.stride),
            src_ip: run.from,
        };
        state.try_send((&*socket).into(), &transmit)
    }
}
