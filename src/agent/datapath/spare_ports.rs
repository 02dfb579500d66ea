//! The UDP ports that hole punching binds beside the node's own, and the few of them that links then keep.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::os::poller::Poller;
use crate::os::udp::UdpSocket;

type Sockets = BTreeMap<u16, Arc<UdpSocket>>;

/// Only the control plane binds and closes ports. Any thread may use them.
pub struct SparePorts {
    /// Spare ports are bound to the IP address of this.
    listen: SocketAddr,
    /// The limit that the send buffer of each socket starts with.
    send_buffer: usize,
    sockets: ArcSwap<Sockets>,
    poller: Poller,
}

impl SparePorts {
    pub fn new(listen: SocketAddr, send_buffer: usize) -> io::Result<Self> {
        Ok(Self { listen, send_buffer, sockets: ArcSwap::default(), poller: Poller::new()? })
    }

    /// Returns a source that is readable while any of the sockets is.
    pub fn readiness(&self) -> &Poller {
        &self.poller
    }

    pub fn all(&self) -> Arc<Sockets> {
        self.sockets.load_full()
    }

    pub fn get(&self, port: u16) -> Option<Arc<UdpSocket>> {
        self.sockets.load().get(&port).cloned()
    }

    /// Binds `port`, unless that has been done.
    pub fn bind(&self, port: u16) -> io::Result<()> {
        if self.get(port).is_none() {
            let socket = UdpSocket::bind_unfragmented(SocketAddr::new(self.listen.ip(), port))?;
            socket.limit_send_buffer(self.send_buffer);
            self.poller.watch(&socket, 0)?;
            let mut sockets = Sockets::clone(&self.all());
            sockets.insert(port, Arc::new(socket));
            self.sockets.store(Arc::new(sockets));
        }
        Ok(())
    }

    /// Closes all ports but those that are `needed`.
    pub fn retain(&self, needed: &BTreeSet<u16>) {
        let mut sockets = Sockets::clone(&self.all());
        sockets.retain(|port, _| needed.contains(port));
        self.sockets.store(Arc::new(sockets));
    }

    /// Returns the bound ports, with neighbouring ones joined.
    pub fn ranges(&self) -> Vec<RangeInclusive<u16>> {
        let ports = Vec::from_iter(self.sockets.load().keys().copied());
        ports.chunk_by(|port, next| port + 1 == *next).map(|run| run[0]..=run[run.len() - 1]).collect()
    }
}
