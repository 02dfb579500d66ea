//! The way out for every packet that the stack sends: into the mesh, or back into the stack itself.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::packet::{FlowKey, Packet};
use super::switch::HostNames;
use super::{Protocol, Switch};
use crate::forward::{AddressBook, MTU};
use crate::os::host;
use crate::overlay::{Counters, DropReason};
use crate::packet::icmp_error::{self, Problem};
use crate::packet::{IpHeader, Offload, build, fragment};
use crate::time::TokenBucket;

/// The token bucket for RSTs and ICMP errors holds this many.
const REFUSAL_BURST: u32 = 1000;
/// The token bucket for RSTs and ICMP errors gains a token at this interval.
const REFUSAL_SPACING: Duration = Duration::from_millis(1);

/// The packet path, as the agent lends it to the stack.
pub trait Wire {
    /// The address book that the control plane published last.
    fn book(&self) -> Arc<AddressBook>;
    /// Sends a packet into the mesh, by the next `flush` at the latest. It may destroy the packet.
    fn send(&self, offload: Offload, packet: &mut [u8]);
    fn flush(&self);
    /// Writes a packet that turned out not to be the stack's to the host's TUN.
    fn give_to_host(&self, offload: Offload, packet: &[u8]);
}

/// Routes the stack's packets. No method calls back into the stack, so callers may hold any borrow.
pub struct Egress {
    wire: Box<dyn Wire>,
    switch: Arc<Switch>,
    counters: Arc<Counters>,
    refusal_rate: RefCell<TokenBucket>,
    /// The packet that `send_built` has last sent, which is kept for its memory.
    built: RefCell<Vec<u8>>,
}

impl Egress {
    pub fn new(wire: Box<dyn Wire>, switch: Arc<Switch>, counters: Arc<Counters>) -> Self {
        let refusal_rate = RefCell::new(TokenBucket::new(REFUSAL_SPACING, REFUSAL_BURST));
        Self { wire, switch, counters, refusal_rate, built: RefCell::default() }
    }

    /// The address book by which packets are routed at present.
    pub fn book(&self) -> Arc<AddressBook> {
        self.wire.book()
    }

    pub fn host_names(&self) -> Arc<HostNames> {
        self.switch.host_names()
    }

    /// This node's first address in the family of `remote`.
    pub fn own_address_for(&self, remote: IpAddr) -> Option<IpAddr> {
        self.book().own.addresses().find(|own| own.is_ipv4() == remote.is_ipv4())
    }

    /// Counts a packet that does not get to leave.
    pub fn count(&self, reason: DropReason) {
        self.counters.count(reason);
    }

    /// Sends the packet that `build` writes, if it writes one, and returns whether it has.
    pub fn send_built(&self, build: impl FnOnce(&mut Vec<u8>) -> Option<Offload>) -> bool {
        let packet = &mut *self.built.borrow_mut();
        build(packet).inspect(|&offload| self.send(offload, packet)).is_some()
    }

    /// Sends a packet, by the next `flush` at the latest. It may destroy the packet.
    pub fn send(&self, offload: Offload, packet: &mut [u8]) {
        let book = self.wire.book();
        match IpHeader::parse(packet).map_or(Ok(Way::Mesh), |header| Way::to(&book, header.destination)) {
            Ok(Way::Mesh) => self.wire.send(offload, packet),
            Ok(Way::Loopback) => self.counters.count_failure(self.switch.enqueue_loopback(offload, packet)),
            Err(reason) => self.counters.count(reason),
        }
    }

    pub fn flush(&self) {
        self.wire.flush();
    }

    /// Writes a packet that turned out not to be the stack's to the host's TUN.
    pub fn give_to_host(&self, offload: Offload, packet: &[u8]) {
        self.wire.give_to_host(offload, packet);
    }

    /// Sends a UDP datagram from `key.local` to `key.remote` at once, unless `payload` is too long for one.
    pub fn send_udp(&self, key: FlowKey, payload: &[u8]) {
        self.send_now(build::udp(key.local, key.remote, payload));
    }

    /// Sends a finished packet, if one could be built, in fragments if need be. Either way it flushes.
    pub fn send_now(&self, packet: Option<Vec<u8>>) {
        if let Some(mut packet) = packet
            && let Ok(header) = IpHeader::parse(&packet)
        {
            if packet.len() > MTU {
                let id = u32::from_ne_bytes(host::random());
                for mut fragment in fragment::split(&header, &packet, MTU, id) {
                    self.send(Offload::None, &mut fragment);
                }
            } else {
                self.send(Offload::None, &mut packet);
            }
        }
        self.flush();
    }

    /// Tells the sender of `bytes` that the packet goes nowhere, in the name of its destination.
    pub fn refuse(&self, problem: Problem, bytes: &[u8]) {
        let Some(packet) = Packet::parse(bytes) else { return };
        self.send_refusal(|| match (packet.flow.protocol, problem) {
            (Protocol::Tcp, Problem::Refused) => packet.reset(),
            _ => icmp_error::about(problem, &packet.header, bytes),
        });
    }

    /// Tells the sender of `bytes` what the host `reporter` beyond this gateway, or else this node, has said.
    pub fn report(&self, reporter: Option<IpAddr>, problem: Problem, bytes: &[u8]) {
        let Ok(header) = IpHeader::parse(bytes) else { return };
        let book = self.book();
        // A member takes no packet from an address that this node does not announce, and a kernel none from
        // its own.
        let own = || self.own_address_for(header.source).filter(|_| !book.is_own(header.source));
        let source = reporter.filter(|&address| book.serves(address)).or_else(own);
        self.send_refusal(|| {
            icmp_error::about_from(source.unwrap_or(header.destination), problem, &header, bytes)
        });
    }

    fn send_refusal(&self, build: impl FnOnce() -> Option<Vec<u8>>) {
        if self.refusal_rate.borrow_mut().allow(host::now()) {
            self.send_now(build());
        }
    }
}

/// Where a packet of the stack's goes.
enum Way {
    /// It goes to the packet path, which also answers if there is no route.
    Mesh,
    /// Its destination is this node, or lies in a prefix to which this node is its own gateway.
    Loopback,
}

impl Way {
    /// Fails for multicast and broadcast, since no answer could find its way back to a flow of the stack.
    fn to(book: &AddressBook, destination: IpAddr) -> Result<Self, DropReason> {
        if book.is_own(destination) {
            return Ok(Self::Loopback);
        }
        match book.destination(destination) {
            Ok(gateway) if gateway == book.own.id && !book.bridges(destination) => Ok(Self::Loopback),
            Err(DropReason::NotUnicast) => Err(DropReason::NotUnicast),
            _ => Ok(Self::Mesh),
        }
    }
}
