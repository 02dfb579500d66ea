//! The packet threads. Each serves one TUN queue and one UDP socket, and runs each batch to completion.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::device::Device;
use super::outputs::Outputs;
use super::shared::Shared;
use super::tun_reader::{BATCH_BYTES, TunReader};
use crate::forward::{Arrival, Forwarder, Received, Report, Sink};
use crate::os::poller::{Poller, Waker};
use crate::os::udp::{Inbox, UdpSocket};
use crate::os::{host, wiping};
use crate::overlay::{Endpoint, SendError};
use crate::packet::Ecn;

// The poller sets one of these bits for each descriptor that is ready.
const CONTROL_SOCKET: u64 = 1;
const DATA_SOCKET: u64 = 2;
const TUN_QUEUE: u64 = 4;
const WAKER: u64 = 8;
const HANDSHAKE_SOCKET: u64 = 16;
const SPARE_SOCKETS: u64 = 32;
const SENDERS: u64 = 64;
const OUTLETS: u64 = 128;

/// The queue of a deleted TUN is always ready, so a thread rests this long each turn until there is a new
/// one.
const REST_WITHOUT_TUN: Duration = Duration::from_millis(10);

/// A receive from the data socket asks for at least this many runs.
const MIN_BATCH_RUNS: usize = 3;

/// The control plane's handle on the running packet threads.
pub struct PacketThreads {
    wakers: Vec<Arc<Waker>>,
    /// A thread notifies this whenever it finds the TUN deleted.
    tun_deleted: Arc<Notify>,
}

impl PacketThreads {
    /// Starts one thread for each data socket.
    pub fn spawn(shared: &Arc<Shared>) -> io::Result<Self> {
        let tun_deleted = Arc::new(Notify::new());
        let mut wakers = Vec::new();
        for index in 0..shared.underlay.port.data.len() {
            let thread = PacketThread::new(shared, index)?;
            wakers.push(thread.waker.clone());
            let shared = shared.clone();
            let tun_deleted = tun_deleted.clone();
            std::thread::Builder::new()
                .name(format!("packets-{index}"))
                .spawn(move || thread.run(&shared, &tun_deleted))?;
        }
        Ok(Self { wakers, tun_deleted })
    }

    /// Has each thread look at the table again, for the packets that it holds.
    pub fn wake(&self) {
        for waker in &self.wakers {
            waker.wake();
        }
    }

    /// Waits until a thread has found the TUN deleted.
    pub async fn tun_deleted(&self) {
        self.tun_deleted.notified().await
    }
}

/// The state that belongs to one packet thread.
struct PacketThread {
    /// The index of this thread's data socket and TUN queue.
    index: usize,
    poller: Poller,
    waker: Arc<Waker>,
    forwarder: Forwarder,
    outputs: Outputs,
    /// This watches the send-only sockets for errors, by their indexes. It is empty except in the last
    /// thread.
    senders: Poller,
    inbox: Inbox,
    /// The number of runs that the next receive from the data socket asks for.
    batch_limit: usize,
    /// A thread that has no queue of the TUN has no reader.
    tun_reader: Option<TunReader>,
}

impl PacketThread {
    fn new(shared: &Arc<Shared>, index: usize) -> io::Result<Self> {
        let port = &shared.underlay.port;
        let poller = Poller::new()?;
        let waker = Arc::new(Waker::new()?);
        let outputs = Outputs::new(shared.clone())?;
        let senders = Poller::new()?;
        poller.watch(&*waker, WAKER)?;
        poller.watch(outputs.outlets.readiness(), OUTLETS)?;
        poller.watch(&port.data[index], DATA_SOCKET)?;
        // The last thread also reads the two sockets whose frames are for the control plane, the spare
        // ones, and the errors of those that only send.
        if index + 1 == port.data.len() {
            poller.watch(&port.control, CONTROL_SOCKET)?;
            poller.watch(&port.handshakes, HANDSHAKE_SOCKET)?;
            poller.watch(shared.underlay.spare_ports.readiness(), SPARE_SOCKETS)?;
            poller.watch(&senders, SENDERS)?;
            for (index, sender) in (0..).zip(&port.senders) {
                senders.watch(sender, index)?;
            }
        }
        // The TUN may have fewer queues than there are threads.
        let tun_queue = shared.device.as_ref().and_then(|device| device.tun.readers.get(index));
        if let Some(queue) = tun_queue {
            poller.watch(queue, TUN_QUEUE)?;
        }
        Ok(Self {
            index,
            poller,
            waker,
            forwarder: shared.new_forwarder(),
            outputs,
            senders,
            inbox: Inbox::new(),
            batch_limit: MIN_BATCH_RUNS,
            tun_reader: tun_queue.map(|_| TunReader::new()),
        })
    }

    /// Forwards packets for as long as the process runs.
    fn run(mut self, shared: &Shared, tun_deleted: &Notify) {
        let port = &shared.underlay.port;
        loop {
            let deadline = self.forwarder.poll_timeout().min(self.outputs.outlets.poll_timeout());
            let ready = self.poller.wait(deadline - host::now());
            if ready & OUTLETS != 0 {
                self.outputs.outlets.refill();
            }
            if ready & WAKER != 0 {
                self.waker.reset();
                wiping::wipe_stack();
            }
            if ready & CONTROL_SOCKET != 0 {
                self.receive(shared, &port.control, None, Inbox::CAPACITY);
            }
            if ready & HANDSHAKE_SOCKET != 0 {
                self.receive(shared, &port.handshakes, None, Inbox::CAPACITY);
            }
            if ready & SPARE_SOCKETS != 0 {
                for (&spare_port, socket) in shared.underlay.spare_ports.all().iter() {
                    self.receive(shared, socket, Some(spare_port), Inbox::CAPACITY);
                }
            }
            if ready & SENDERS != 0 {
                for index in self.senders.ready_keys() {
                    self.receive(shared, &port.senders[index as usize], None, Inbox::CAPACITY);
                }
            }
            if ready & DATA_SOCKET != 0 {
                self.batch_limit = self.receive(shared, &port.data[self.index], None, self.batch_limit);
            }
            // The host may have answered within our write to the TUN, so that is worth a read too.
            let may_have_packets = self.outputs.take_has_written_to_tun() || ready & TUN_QUEUE != 0;
            if self.send(shared, shared.device.as_ref().filter(|_| may_have_packets)).is_err() {
                tun_deleted.notify_one();
                std::thread::sleep(REST_WITHOUT_TUN);
            }
        }
    }

    /// Forwards up to `limit` runs of datagrams from `socket`.
    /// Returns the limit that suits the next call.
    fn receive(
        &mut self,
        shared: &Shared,
        socket: &UdpSocket,
        spare_port: Option<u16>,
        limit: usize,
    ) -> usize {
        let Ok((buffer, runs)) = self.inbox.receive(socket, limit) else {
            socket.take_errors(|remote, error| {
                let is_refused = error.kind() == io::ErrorKind::ConnectionRefused;
                let error = if is_refused { SendError::Refused } else { SendError::Unreachable };
                self.outputs.report(Report::Unreachable(remote, error));
            });
            return MIN_BATCH_RUNS;
        };
        // The table is loaded after the datagrams came, so that it has any key that their senders had been
        // told of.
        let table = shared.table.load();
        let now = host::now();
        let mut count = 0;
        let mut bytes = 0;
        let runs = runs.map(|run| {
            count += 1;
            bytes += run.bytes.len();
            let from = Endpoint { remote: run.from, local: run.to, spare_port, is_tcp: false };
            let arrival =
                Arrival { now: now - run.waited, from, ecn: Ecn::of_traffic_class(run.traffic_class) };
            Received { arrival, bytes: run.bytes, stride: run.stride }
        });
        self.forwarder.inbound(now, &table, buffer, runs, &mut self.outputs);
        self.forwarder.flush(&table, &mut self.outputs);
        // A larger batch would push its first run out of the processor's cache before we got to it. The limit
        // grows slowly, since long runs that follow a few short ones would touch megabytes of the inbox.
        (BATCH_BYTES * count / bytes.max(1)).min(count + 1).max(MIN_BATCH_RUNS)
    }

    /// Sends the held packets that can now leave, and then a batch from `device`, if one is given.
    fn send(&mut self, shared: &Shared, device: Option<&Device>) -> io::Result<()> {
        let table = shared.table.load();
        let now = host::now();
        self.outputs.outlets.handle_timeout(now);
        self.forwarder.release_held(now, &table, &mut self.outputs);
        let outcome = device.zip(self.tun_reader.as_mut()).map_or(Ok(()), |(device, reader)| {
            reader.read_batch(&device.tun.readers[self.index], |bytes| match device.parse(bytes) {
                Ok((offload, packet)) => {
                    self.forwarder.outbound(now, &table, offload, packet, &mut self.outputs)
                }
                Err(reason) => shared.counters.count(reason),
            })
        });
        self.forwarder.flush(&table, &mut self.outputs);
        outcome
    }
}
