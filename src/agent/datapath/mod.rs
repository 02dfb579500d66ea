//! The threads and devices that move packets, and the control plane's handle on them.
//!
//! Each `packet_thread` reads one queue of the TUN (`device`) and one socket of the UDP port (`underlay`).
//! The underlay also has `spare_ports`, and `source_routing` for a host with several uplinks.
//! The `stack_thread` runs the userspace stack and the links over TCP.
//! Every such thread has a forwarder of its own, which reads the `shared` table and writes to its `outputs`.
//! Data for UDP leaves through its `outlets`, which queue for a link that is full, and its `sender`.
//! What the control plane must hear of goes into the queues of `reports`.

mod device;
mod full_links;
mod gso;
mod listeners;
mod mesh_wire;
mod outlet;
mod outlets;
mod outputs;
mod packet_thread;
mod reports;
mod sender;
mod shared;
mod source_routing;
mod spare_ports;
mod stack_thread;
mod tun_reader;
mod underlay;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::mpsc;

pub use self::device::Device;
pub use self::full_links::FullLinks;
pub use self::listeners::{BoundSockets, may_bind_after_restart};
pub use self::mesh_wire::MeshWire;
pub use self::outputs::Outputs;
use self::packet_thread::PacketThreads;
pub use self::reports::{Reports, report_queues};
pub use self::shared::Shared;
use self::source_routing::SourceRouting;
use self::stack_thread::StackThread;
pub use self::underlay::Underlay;
use super::host::Attachment;
use super::peers::{TcpConnector, is_placeholder};
use crate::forward::{AddressBook, Report, Table};
use crate::node::Datagram;
use crate::os::errors::SendFailure;
use crate::os::udp::Outbox;
use crate::os::wiping;
use crate::overlay::{DropReason, SendError};
use crate::stack::{self, Arrivals, Guest, Listeners};

/// The control plane's handle on the packet threads and the stack's thread.
pub struct Datapath {
    shared: Arc<Shared>,
    packet_threads: PacketThreads,
    stack_thread: StackThread,
    /// The buffers for the control plane's own sends.
    outbox: Outbox,
}

impl Datapath {
    /// Starts the threads. They run until the process ends.
    pub fn start(
        shared: Arc<Shared>,
        stack_settings: &stack::Settings,
        arrivals: Arrivals,
        listeners: Listeners,
        tcp_connector: TcpConnector,
    ) -> Result<Self> {
        let packet_threads = PacketThreads::spawn(&shared).context("cannot start the packet threads")?;
        let stack_thread =
            StackThread::spawn(shared.clone(), stack_settings.clone(), arrivals, listeners, tcp_connector)?;
        Ok(Self { shared, packet_threads, stack_thread, outbox: Outbox::new() })
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn listen_address(&self) -> SocketAddr {
        self.shared.underlay.port.address
    }

    pub fn tun_name(&self) -> Option<&str> {
        self.shared.device.as_ref().map(|device| device.name.as_str())
    }

    /// Returns the queue by which the stack takes the guests of `tunhop exec`.
    pub fn guests(&self) -> mpsc::Sender<Guest> {
        self.stack_thread.guests()
    }

    /// Replaces the sockets at which the stack takes clients, and the ports that it exposes.
    pub fn set_services(&self, listeners: Listeners, settings: &stack::Settings) {
        self.stack_thread.set_services(listeners, settings.expose.clone());
    }

    /// Resets the stack's connections. Call it once, while the node still has its routes.
    pub async fn stop_stack(&mut self) {
        self.stack_thread.stop_stack().await;
    }

    /// Whether the table in use has this very address book.
    pub fn has_book(&self, book: &Arc<AddressBook>) -> bool {
        Arc::ptr_eq(&self.shared.table.load().book, book)
    }

    /// Puts a new table in use, and wakes every thread, since the packets that one holds may now be able to
    /// leave. The old table may have had keys that are now out of use, so each thread also wipes its stack.
    pub fn publish(&self, table: Arc<Table>) {
        self.shared.table.store(table);
        wiping::wipe_stack();
        self.packet_threads.wake();
        if let Some(bridge) = &self.shared.bridge {
            bridge.wake();
        }
        self.stack_thread.wake();
    }

    /// Takes the host's links and addresses as they are now.
    pub fn set_attachment(&self, attachment: &Attachment) {
        self.shared.underlay.source_routing.store(Arc::new(SourceRouting::of(attachment)));
    }

    /// Sends one of the node's handshake or control frames.
    pub fn send(&mut self, datagram: &Datagram) {
        let Shared { underlay, tcp_links, counters, reporter, .. } = &*self.shared;
        let Datagram { to, frame, .. } = datagram;
        if to.is_tcp {
            return counters.count_failure(tcp_links.send_control(to.remote, frame));
        }
        if is_placeholder(to.remote) {
            return;
        }
        let Err(error) = underlay.send_control(&mut self.outbox, datagram) else { return };
        match SendFailure::of(&error) {
            // This is no failure: a path MTU probe is sent to find out whether it is too long.
            SendFailure::TooLong => {}
            SendFailure::Unreachable => {
                counters.count(DropReason::SendFailed);
                reporter.send(Report::Unreachable(to.remote, SendError::Unreachable)).ok();
            }
            // A firewall's refusal or a full queue may hit one datagram and not the next, so the link stays.
            _ => counters.count(DropReason::SendFailed),
        }
    }

    /// Waits until a packet thread has found the TUN deleted. It is cancel safe.
    pub async fn tun_deleted(&self) {
        self.packet_threads.tun_deleted().await
    }
}
