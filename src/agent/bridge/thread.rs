//! The thread that reads the plain interfaces.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::Socket;
use tokio::sync::watch;
use tracing::{info, warn};

use super::egress::Egress;
use super::ports::{self, Port};
use super::{Plain, Report};
use crate::agent::identity::wall_clock;
use crate::agent::worker::{Outputs, Shared};
use crate::config::Settings;
use crate::forward::{Forwarder, Sink, Table};
use crate::olsr::{self, DialectMismatch, LinkId};
use crate::os::poller::Poller;
use crate::os::{host, netlink};
use crate::overlay::DropReason;
use crate::packet::{IpHeader, Offload, icmp};
use crate::plain::frame::{self, Frame};
use crate::plain::{self, Bridge, Findings};
use crate::time::{Time, TokenBucket};
use crate::trust::NodeId;

/// Frames from one socket before the others get a turn.
const TURN: usize = 64;

/// Tells the neighbours goodbye when dropped.
pub struct Running {
    pub reports: watch::Receiver<Report>,
    plain: Arc<Plain>,
    thread: Option<JoinHandle<()>>,
}

pub(super) struct Thread {
    pub shared: Arc<Shared>,
    plain: Arc<Plain>,
    names: Vec<String>,
    routing: olsr::Settings,
    /// The host has a route into the TUN for every plain router.
    pub has_routes: bool,
    poller: Poller,
    /// A port stays while its interface is down, so that the routers need not start again.
    ports: Vec<Arc<Port>>,
    pub host_addresses: Vec<IpAddr>,
    /// By whether it is IPv4's, each with what it last found.
    pub bridges: BTreeMap<bool, (Bridge, Findings)>,
    /// The addresses under which they were made.
    own: NodeId,
    pub forwarder: Forwarder,
    pub outputs: Outputs,
    reports: watch::Sender<Report>,
    pub error_rate: TokenBucket,
    warning_rate: TokenBucket,
    pub out: Vec<u8>,
}

impl Running {
    pub fn spawn(
        shared: &Arc<Shared>,
        plain: Arc<Plain>,
        errors: Receiver<Vec<u8>>,
        settings: &Settings,
        olsr: &plain::Settings,
    ) -> io::Result<Self> {
        let ((sender, reports), poller) = (watch::channel(Report::default()), Poller::new()?);
        poller.watch(&plain.waker, 1)?;
        plain.handle_network_change();
        let thread = Thread {
            shared: shared.clone(),
            plain: plain.clone(),
            names: olsr.interfaces.clone(),
            routing: plain::routing(&settings.node.routing, olsr.dialect),
            has_routes: settings.install_routes,
            poller,
            ports: Vec::new(),
            host_addresses: Vec::new(),
            bridges: BTreeMap::new(),
            own: shared.table.load().book.own.id,
            forwarder: shared.forwarder(),
            outputs: Outputs::new(shared.clone(), 0),
            reports: sender,
            error_rate: TokenBucket::new(icmp::SPACING, icmp::BURST),
            warning_rate: TokenBucket::new(Duration::from_secs(60), 3),
            out: Vec::new(),
        };
        let thread = std::thread::Builder::new().name("plain".into()).spawn(move || thread.run(&errors))?;
        Ok(Self { reports, plain, thread: Some(thread) })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.plain.is_stopping.store(true, Relaxed);
        self.plain.wake();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Calls `each` with the frames that wait, up to a turn's worth.
fn read_turn(mut socket: &Socket, buffer: &mut [u8], mut each: impl FnMut(&[u8])) {
    for _ in 0..TURN {
        match socket.read(buffer) {
            Ok(length) => each(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => {}
        }
    }
}

impl Thread {
    fn run(mut self, errors: &Receiver<Vec<u8>>) {
        let (shared, mut buffer) = (self.shared.clone(), vec![0; Offload::MAX_READ + 64]);
        while !self.plain.is_stopping.load(Relaxed) {
            let deadlines = self.bridges.values().map(|(bridge, _)| bridge.poll_timeout());
            if self.poller.wait(deadlines.fold(self.forwarder.poll_timeout(), Time::min) - host::now()) & 1
                != 0
            {
                self.plain.waker.reset();
            }
            let (table, now, egress) = (shared.table.load_full(), host::now(), self.plain.egress.load_full());
            self.forwarder.release_held(now, &table, &mut self.outputs);
            for port in &egress.ports {
                read_turn(&port.olsr, &mut buffer, |frame| {
                    shared.counters.count_failure(self.handle_olsr(now, port, frame))
                });
                read_turn(&port.data, &mut buffer, |frame| {
                    shared.counters.count_failure(self.handle_data(now, &table, &egress, port, frame))
                });
            }
            for error in errors.try_iter() {
                if self.error_rate.allow(now) {
                    self.send_error_to_mesh(now, &table, &error);
                }
            }
            self.forwarder.flush(&mut self.outputs);
            let has_ports_changed = self.review_ports(now, &table);
            self.route(now, &table, has_ports_changed);
        }
        self.bridges.values_mut().for_each(|(bridge, _)| bridge.router.say_goodbye(host::now()));
        self.transmit();
    }

    fn send_error_to_mesh(&mut self, now: Time, table: &Table, error: &[u8]) {
        match IpHeader::parse(error) {
            Ok(header) if table.book.is_own(header.destination) => self.outputs.deliver(Offload::None, error),
            _ => self.forwarder.outbound(now, table, Offload::None, error, &mut self.outputs),
        }
    }

    fn handle_olsr(&mut self, now: Time, port: &Port, bytes: &[u8]) -> Result<(), DropReason> {
        let (frame, local) = (Frame::parse(bytes)?, port.address());
        let remote = Some(frame.header.source)
            .filter(|remote| remote.is_ipv4() == local.is_ipv4())
            .ok_or(DropReason::Malformed)?;
        let (bridge, _) = self.bridges.get_mut(&local.is_ipv4()).ok_or(DropReason::NotServed)?;
        let outcome = bridge.handle_packet(now, LinkId { local, remote }, frame.from, frame.datagram()?);
        if let Some((router, dialect_mismatch)) =
            bridge.router.poll_dialect_mismatch().filter(|_| self.warning_rate.allow(now))
        {
            warn!("no link with {router} on {}: {}", port.interface.name, explain(dialect_mismatch));
        }
        Ok(outcome?)
    }

    /// Returns whether a port has come or changed.
    fn review_ports(&mut self, now: Time, table: &Table) -> bool {
        let has_moved = std::mem::replace(&mut self.own, table.book.own.id) != self.own;
        if !self.plain.has_network_changed.swap(false, Relaxed) && !has_moved {
            return false;
        }
        self.host_addresses =
            netlink::addresses().unwrap_or_default().iter().map(|address| address.network.ip()).collect();
        let (found, before): (_, Vec<_>) =
            (ports::scan(&self.names), self.ports.iter().map(|port| port.address()).collect());
        for interface in found
            .iter()
            .filter(|&found| self.ports.iter().all(|port| port.interface != *found))
            .cloned()
            .collect::<Vec<_>>()
        {
            let (name, address) = (interface.name.clone(), interface.network.ip());
            self.ports.retain(|port| {
                (&port.interface.name, port.address().is_ipv4()) != (&name, address.is_ipv4())
            });
            let watch = |port: Port| {
                [&port.olsr, &port.data]
                    .iter()
                    .try_for_each(|socket| self.poller.watch(socket, 2))
                    .map(|()| port)
            };
            match Port::open(interface).and_then(watch) {
                Ok(port) => {
                    info!("speaking plain OLSR on {name} as {address}");
                    self.ports.push(port.into());
                }
                Err(error) => warn!("cannot speak plain OLSR on {name}: {error}"),
            }
        }
        for is_ipv4 in [true, false] {
            let addresses: Vec<_> =
                self.ports.iter().map(|port| port.address()).filter(|it| it.is_ipv4() == is_ipv4).collect();
            if !addresses.is_empty()
                && (has_moved || addresses.iter().any(|address| !before.contains(address)))
            {
                let (routing, seed) = (self.routing.clone(), u64::from_ne_bytes(host::random()));
                let bridge =
                    Bridge::new(now, table.book.clone(), &addresses, routing, wall_clock() / 1000, seed);
                self.bridges.insert(is_ipv4, (bridge, Findings::default()));
            }
        }
        for port in self.ports.iter().filter(|port| !found.contains(&port.interface)) {
            self.bridges
                .values_mut()
                .for_each(|(bridge, _)| bridge.handle_interface_down(now, port.address()));
        }
        true
    }

    fn route(&mut self, now: Time, table: &Table, mut has_changed: bool) {
        for (bridge, findings) in self.bridges.values_mut() {
            bridge.set_book(&table.book);
            has_changed |= bridge.poll_findings(now).map(|new| *findings = new).is_some();
        }
        self.transmit();
        if !has_changed {
            return;
        }
        let ways = self
            .bridges
            .values()
            .flat_map(|(_, findings)| &findings.ways)
            .map(|(&network, &way)| (network, way));
        let (egress, mut report) =
            (Egress { ports: self.ports.clone(), ways: ways.collect() }, Report::default());
        for (bridge, findings) in self.bridges.values() {
            report.imports.extend(&findings.imports);
            report.add(bridge, &egress, table.book.own.shown_address());
        }
        self.plain.egress.store(egress.into());
        self.reports.send_replace(report);
    }

    /// A router also speaks on its first interface, the overlay, where that goes nowhere.
    fn transmit(&mut self) {
        for (bridge, _) in self.bridges.values_mut() {
            while let Some(olsr::Transmit { interface, packet, .. }) = bridge.router.poll_transmit() {
                if let Some(port) = self.ports.iter().find(|port| port.address() == interface) {
                    frame::wrap_olsr(&mut self.out, port.interface.mac, interface, &packet);
                    self.shared.counters.count_failure(
                        port.olsr.send(&self.out).map(drop).map_err(|_| DropReason::SendFailed),
                    );
                }
            }
        }
    }
}

fn explain(dialect_mismatch: DialectMismatch) -> &'static str {
    match dialect_mismatch {
        DialectMismatch::SpeaksRfc => {
            "it speaks RFC 3626; set `plain_olsr.dialect: rfc` here, or `LinkQualityLevel 2` there"
        }
        DialectMismatch::SpeaksLq => {
            "it sends link-quality messages; set `plain_olsr.dialect: lq` here, or `LinkQualityLevel 0` there"
        }
        DialectMismatch::UsesEtxFfeth => "it uses etx_ffeth; set `LinkQualityAlgorithm \"etx_ff\"` there",
    }
}
