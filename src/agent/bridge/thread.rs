//! The thread that reads the plain interfaces, and the control plane's handle on it.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::thread::JoinHandle;

use socket2::Socket;
use tokio::sync::watch;

use super::handle::BridgeHandle;
use super::ingress::{Batch, Ingress};
use super::ports::Ports;
use super::report::Report;
use super::routers::Routers;
use crate::agent::datapath::Shared;
use crate::config::Settings;
use crate::forward::Table;
use crate::os::poller::Poller;
use crate::os::{IpVersion, host, netlink, wiping};
use crate::packet::Offload;
use crate::plain;
use crate::time::Time;
use crate::trust::NodeId;

// The poller sets one of these bits for each descriptor that is ready.
const WAKER: u64 = 1;
const ANY_SOCKET: u64 = 2;

/// This many frames are read from one socket before the others get a turn.
const BATCH_FRAMES: usize = 64;
/// The read buffer has this much room for the Ethernet header, beside the longest offloaded packet.
const LINK_HEADER_ROOM: usize = 64;

/// The running thread. Dropping this has it say goodbye to its neighbours, and waits until it has.
pub struct BridgeThread {
    reports: watch::Receiver<Report>,
    handle: Arc<BridgeHandle>,
    thread: Option<JoinHandle<()>>,
}

impl BridgeThread {
    pub fn spawn(
        shared: &Arc<Shared>,
        handle: Arc<BridgeHandle>,
        icmp_errors: Receiver<Vec<u8>>,
        settings: &Settings,
        plain_settings: &plain::Settings,
    ) -> io::Result<Self> {
        let (report_sender, reports) = watch::channel(Report::default());
        let poller = Poller::new()?;
        poller.watch(handle.waker(), WAKER)?;
        let ingress = Ingress::new(shared)?;
        poller.watch(ingress.readiness(), ANY_SOCKET)?;
        // This has the thread's first turn open the ports.
        handle.signal_network_change();
        let bridge_loop = BridgeLoop {
            shared: shared.clone(),
            handle: handle.clone(),
            poller,
            ports: Ports::new(plain_settings.interfaces.clone()),
            routers: Routers::new(plain::routing(&settings.node.routing, plain_settings.dialect)),
            own_id: shared.table.load().book.own.id,
            ingress,
            icmp_errors,
            reports: report_sender,
        };
        let thread = std::thread::Builder::new().name("plain".into()).spawn(move || bridge_loop.run())?;
        Ok(Self { reports, handle, thread: Some(thread) })
    }

    /// Returns the latest report. The thread cannot publish another while this one is held.
    pub fn report(&self) -> watch::Ref<'_, Report> {
        self.reports.borrow()
    }

    /// Waits for a new report, and returns `None` if the thread has ended. It is cancel safe.
    pub async fn report_changed(&mut self) -> Option<()> {
        self.reports.changed().await.ok()
    }

    pub fn handle_network_change(&self) {
        self.handle.signal_network_change();
    }
}

impl Drop for BridgeThread {
    fn drop(&mut self) {
        self.handle.signal_stop();
        if let Some(thread) = self.thread.take() {
            thread.join().ok();
        }
    }
}

/// The state that belongs to the thread.
struct BridgeLoop {
    shared: Arc<Shared>,
    handle: Arc<BridgeHandle>,
    poller: Poller,
    ports: Ports,
    routers: Routers,
    /// The node's id when the routers were started. It changes when the node's addresses move.
    own_id: NodeId,
    ingress: Ingress,
    icmp_errors: Receiver<Vec<u8>>,
    reports: watch::Sender<Report>,
}

impl BridgeLoop {
    fn run(mut self) {
        let mut buffer = vec![0; Offload::MAX_READ + LINK_HEADER_ROOM];
        while !self.handle.is_stopping() {
            let deadline = self.ingress.poll_timeout().min(self.routers.poll_timeout());
            if self.poller.wait(deadline - host::now()) & WAKER != 0 {
                self.handle.waker().reset();
                wiping::wipe_stack();
            }
            let table = self.shared.table.load_full();
            let now = host::now();
            self.forward_frames(now, &table, &mut buffer);
            let has_rescanned = self.review_ports(now, &table);
            let has_new_findings = self.routers.update(now, &table.book);
            self.routers.transmit(&self.ports, &self.shared.counters);
            if has_rescanned || has_new_findings {
                self.publish(&table);
            }
        }
        self.routers.say_goodbye();
        self.routers.transmit(&self.ports, &self.shared.counters);
    }

    /// Handles a batch from every socket, and the ICMP errors that other threads have queued.
    fn forward_frames(&mut self, now: Time, table: &Table, buffer: &mut [u8]) {
        let counters = &self.shared.counters;
        let egress = self.handle.egress();
        self.ingress.release_waiting(now, table);
        for port in &egress.ports {
            read_batch(&port.olsr, buffer, |frame| {
                counters.count_failure(self.routers.handle_frame(now, port, frame));
            });
            let batch = Batch { now, table, egress: &egress, routers: &self.routers };
            read_batch(&port.data, buffer, |frame| {
                counters.count_failure(self.ingress.handle_frame(batch, port, frame));
            });
        }
        for mut error in self.icmp_errors.try_iter() {
            self.ingress.send_error_to_mesh(now, table, &mut error);
        }
        self.ingress.flush(table);
    }

    /// Scans the interfaces if the host's network or the node's addresses have changed, and returns whether
    /// it did.
    fn review_ports(&mut self, now: Time, table: &Table) -> bool {
        let has_moved = self.own_id != table.book.own.id;
        self.own_id = table.book.own.id;
        let has_network_changed = self.handle.take_network_change();
        if !has_network_changed && !has_moved {
            return false;
        }
        let host_addresses = netlink::addresses().unwrap_or_default();
        self.ingress.set_host_addresses(host_addresses.iter().map(|address| address.network.ip()).collect());
        let changes = self.ports.rescan(|socket| self.poller.watch(socket, ANY_SOCKET));
        // A router's addresses are fixed when it starts.
        for version in [IpVersion::V4, IpVersion::V6] {
            if has_moved || changes.added.iter().any(|&address| IpVersion::of(address) == version) {
                self.routers.restart(now, version, &table.book, &self.ports);
            }
        }
        for address in changes.down {
            self.routers.handle_interface_down(now, address);
        }
        true
    }

    /// Publishes a new forwarding table for the packet threads, and a new report for the control plane.
    fn publish(&self, table: &Table) {
        let egress = self.routers.egress(&self.ports);
        let report = self.routers.report(&egress, table.book.own.shown_address());
        self.handle.publish(egress);
        self.reports.send_replace(report);
    }
}

/// Calls `handle` with each frame that waits in `socket`, up to a batch of them.
fn read_batch(mut socket: &Socket, buffer: &mut [u8], mut handle: impl FnMut(&[u8])) {
    for _ in 0..BATCH_FRAMES {
        match socket.read(buffer) {
            Ok(length) => handle(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            // The socket reports an error once, for instance when its link goes down, and frames may follow.
            Err(_) => {}
        }
    }
}
