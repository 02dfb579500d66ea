//! Binds the node's UDP port, lends out its sockets for sending data, and sends control frames.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;

use super::gso::Gso;
use super::source_routing::SourceRouting;
use super::spare_ports::SparePorts;

use crate::node::Datagram;
use crate::os::datagrams::{LaneField, Outgoing, Steering};
use crate::os::udp::{Outbox, UdpPort, UdpSocket};
use crate::os::{errors, process};
use crate::overlay::frame::{DATA_BIT, Kind, Lane};
use crate::overlay::{Abilities, Purpose};
use crate::sync::lock;

/// A thread takes a socket for each of its full links, from a pool of this many for each thread, within these
/// bounds. All are bound at the start, because a node that has given up its privileges could not bind a low
/// port again.
const POOL_PER_THREAD: usize = 16;
const MIN_POOL: usize = 32;
const MAX_POOL: usize = 128;
/// The pool takes at most one in this many of the process's descriptors.
const DESCRIPTORS_PER_POOLED: usize = 8;
/// The links that keep up share this much, so a link that stops doing so is noticed after a few datagrams.
const COMMON_SEND_BUFFER: usize = 8 << 10;
/// The stack's thread and the bridge's send data too.
const OTHER_THREADS: usize = 2;
/// A datagram that only opens our own NAT for hole punching must expire before it reaches the peer's NAT.
const NAT_OPENER_HOP_LIMIT: u8 = 2;

/// Tells the kernel which of the port's sockets gets a datagram, by its kind and its lane.
fn steering(abilities: Abilities) -> Steering {
    let lane = LaneField { offset: Lane::OFFSET as u32, shift: Lane::SHIFT };
    Steering {
        data_bit: DATA_BIT,
        control: [Kind::Control as u8, Kind::ControlPiece as u8],
        lane: (abilities.threads > 1).then_some(lane),
    }
}

/// A socket that data is sent on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SocketId {
    /// The sender with this index among those of the node's own port.
    Sender(usize),
    /// Such a sender, which a thread keeps for its links that have none of their own.
    Common(usize),
    SparePort(u16),
}

/// The node's UDP port, which all threads share.
pub struct Underlay {
    pub port: UdpPort,
    pub spare_ports: SparePorts,
    pub source_routing: ArcSwap<SourceRouting>,
    pub gso: Gso,
    /// The indexes of the senders that no thread has taken. Only a link that fills up or empties locks this.
    free_senders: Mutex<VecDeque<usize>>,
}

impl Underlay {
    /// Binds the port with a data socket for each thread. On a host without IPv6, `[::]` falls back to IPv4.
    pub fn bind(listen: SocketAddr, threads: usize, abilities: Abilities) -> Result<Self> {
        let pool = (threads * POOL_PER_THREAD).clamp(MIN_POOL, MAX_POOL);
        let senders =
            threads + OTHER_THREADS + pool.min(process::descriptor_limit() / DESCRIPTORS_PER_POOLED);
        let bind = |address| UdpPort::bind(address, threads, senders, steering(abilities));
        let port = match bind(listen) {
            Err(error) if errors::lacks_ip_version(&error) && listen.ip().is_unspecified() => {
                bind((Ipv4Addr::UNSPECIFIED, listen.port()).into())
            }
            outcome => outcome,
        };
        let is_taken = port.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        let other_node =
            if is_taken { ", or if another user's node has it, run `tunhop down` as that user" } else { "" };
        let port = port.with_context(|| {
            format!("cannot listen on {listen}; pick another address or port with --listen{other_node}")
        })?;
        Ok(Self {
            gso: Gso::new(port.can_segment),
            free_senders: Mutex::new((0..senders).collect()),
            spare_ports: SparePorts::new(port.address, COMMON_SEND_BUFFER)?,
            source_routing: ArcSwap::default(),
            port,
        })
    }

    /// Returns a socket, unless it was that of a spare port that has been closed.
    pub fn socket(&self, id: SocketId) -> Option<Arc<UdpSocket>> {
        match id {
            SocketId::Sender(index) | SocketId::Common(index) => Some(self.port.senders[index].clone()),
            SocketId::SparePort(port) => self.spare_ports.get(port),
        }
    }

    /// Lends out a sender, if one is free.
    pub fn take_sender(&self) -> Option<usize> {
        let index = lock(&self.free_senders).pop_front()?;
        self.reset_send_buffer(SocketId::Sender(index));
        Some(index)
    }

    /// Takes back the sender `full`, and lends out two. Unless there are too few, neither is that one.
    pub fn exchange_sender(&self, full: usize) -> (usize, Option<usize>) {
        let mut free = lock(&self.free_senders);
        let Some(first) = free.pop_front() else { return (full, None) };
        free.push_back(full);
        self.reset_send_buffer(SocketId::Sender(first));
        (first, free.pop_front())
    }

    /// Gives a socket the send buffer for the links that keep up.
    pub fn reset_send_buffer(&self, id: SocketId) {
        self.socket(id).inspect(|socket| socket.limit_send_buffer(COMMON_SEND_BUFFER));
    }

    pub fn return_sender(&self, index: usize) {
        lock(&self.free_senders).push_back(index);
    }

    /// Sends a control or handshake frame.
    /// It never waits, and has a socket to itself, so that data cannot delay it.
    pub fn send_control(&self, outbox: &mut Outbox, datagram: &Datagram) -> io::Result<()> {
        let Datagram { to, frame, purpose } = datagram;
        let outgoing = Outgoing {
            to: to.remote,
            from: to.local,
            link: self.source_routing.load().link_for(to),
            traffic_class: 0,
            hop_limit: (*purpose == Purpose::NatOpener).then_some(NAT_OPENER_HOP_LIMIT),
            bytes: frame,
            stride: frame.len(),
        };
        if let (Some(port), Purpose::NatOpener) = (to.spare_port, purpose) {
            self.spare_ports.bind(port)?;
        }
        let mut send_on = |socket: &UdpSocket| outbox.send(socket, [outgoing].into_iter()).map(drop);
        let Some(port) = to.spare_port else {
            return send_on(if *purpose == Purpose::SizeProbe {
                &self.port.control
            } else {
                &self.port.handshakes
            });
        };
        let spare = self.spare_ports.get(port).ok_or(ErrorKind::AddrNotAvailable)?;
        match send_on(&spare) {
            // A spare port has only one socket, which data may have filled.
            Err(error) if error.kind() == ErrorKind::WouldBlock => spare.with_extra_room(|| send_on(&spare)),
            outcome => outcome,
        }
    }
}
