//! A packet thread. It serves one TUN queue and one UDP socket, and runs each batch to completion.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::mpsc::{self, UnboundedReceiver};

use super::bridge::Plain;
use super::device::Device;
use super::reports::Reporter;
use super::streams::Streams;
use super::underlay::Underlay;
use crate::forward::firewall::Conntrack;
use crate::forward::{Arrival, Forwarder, Report, Run, Sink, Table};
use crate::os::host;
use crate::os::poller::{Poller, Waker};
use crate::os::udp::{Inbox, Outbox, UdpSocket};
use crate::overlay::{Counters, DropReason, Endpoint, Gate};
use crate::packet::{Ecn, IpHeader, Offload};
use crate::stack::Switch;

const CONTROL: u64 = 1;
const DATA: u64 = 2;
const TUN: u64 = 4;
const WAKE: u64 = 8;
const OTHERS: u64 = 16;
/// One turn at the TUN ends after this much, so that the other direction gets its turn.
const TURN_PACKETS: usize = 64;
const TURN_BYTES: usize = 128 << 10;

/// What the packet threads and the control plane have in common.
pub struct Shared {
    pub table: ArcSwap<Table>,
    pub gate: Gate,
    pub counters: Arc<Counters>,
    pub conntrack: Arc<Conntrack>,
    pub underlay: Underlay,
    pub streams: Streams,
    pub device: Option<Device>,
    pub switch: Arc<Switch>,
    pub plain: Option<Arc<Plain>>,
    pub reporter: Reporter,
}

impl Shared {
    pub fn forwarder(&self) -> Forwarder {
        let merges_udp = self.device.as_ref().is_some_and(|device| device.tun.has_udp_offload);
        Forwarder::new(
            self.gate.clone(),
            self.counters.clone(),
            self.conntrack.clone(),
            self.underlay.port.address.port(),
            merges_udp,
        )
    }
}

pub struct Workers {
    wakers: Vec<Arc<Waker>>,
    /// Why a thread has stopped.
    pub failures: UnboundedReceiver<io::Error>,
}

impl Workers {
    /// Has each thread look at the table, for the packets that it holds.
    pub fn wake(&self) {
        self.wakers.iter().for_each(|waker| waker.wake());
    }
}

pub fn spawn_all(shared: &Arc<Shared>) -> io::Result<Workers> {
    let (report_failure, failures) = mpsc::unbounded_channel();
    let spawn = |index| {
        let (worker, report_failure) = (Worker::new(shared.clone(), index)?, report_failure.clone());
        let waker = worker.waker.clone();
        std::thread::Builder::new()
            .name(format!("packets-{index}"))
            .spawn(move || report_failure.send(worker.run()))?;
        Ok(waker)
    };
    Ok(Workers {
        wakers: (0..shared.underlay.port.data.len()).map(spawn).collect::<io::Result<_>>()?,
        failures,
    })
}

pub struct Outputs {
    shared: Arc<Shared>,
    index: usize,
    outbox: Outbox,
    scratch: Vec<u8>,
    /// The host may have answered within our write.
    has_delivered: bool,
}

impl Outputs {
    /// Sends on the socket of thread `index`.
    pub fn new(shared: Arc<Shared>, index: usize) -> Self {
        Self { shared, index, outbox: Outbox::new(), scratch: Vec::new(), has_delivered: false }
    }

    /// `None` if the packet is not for the plain network.
    fn pass_to_plain(&mut self, offload: Offload, packet: &[u8]) -> Option<Result<(), DropReason>> {
        let (plain, table) = (self.shared.plain.as_ref()?, self.shared.table.load());
        let header = IpHeader::parse(packet).ok().filter(|header| table.book.bridges(header.destination))?;
        if plain.is_own(header.destination) {
            self.write_to_tun(offload, packet);
            return Some(Ok(()));
        }
        let own = table.book.own.addresses().find(|own| own.is_ipv4() == header.source.is_ipv4());
        Some(plain.send(
            offload,
            &header,
            packet,
            own.filter(|_| !table.book.is_own(header.source)),
            &mut self.scratch,
        ))
    }

    pub fn write_to_tun(&mut self, offload: Offload, packet: &[u8]) {
        self.has_delivered = true;
        let device = self.shared.device.as_ref().ok_or(DropReason::NotServed);
        self.shared
            .counters
            .count_failure(device.and_then(|device| device.write(offload, packet, &mut self.scratch)));
    }
}

impl Sink for Outputs {
    fn transmit(&mut self, buffer: &[u8], runs: &[Run]) {
        let Shared { underlay, streams, counters, .. } = &*self.shared;
        for runs in runs.chunk_by(|a, b| !a.endpoint.is_tcp && !b.endpoint.is_tcp) {
            match runs {
                [run] if run.endpoint.is_tcp => counters.count_failure(streams.send(
                    run.endpoint.remote,
                    &buffer[run.bytes.clone()],
                    run.stride,
                    true,
                )),
                _ => underlay.send_data(self.index, &mut self.outbox, buffer, runs, counters),
            }
        }
    }

    fn deliver(&mut self, offload: Offload, packet: &[u8]) {
        if let Some(outcome) = self.pass_to_plain(offload, packet) {
            self.shared.counters.count_failure(outcome);
        } else if self.shared.switch.wants(packet) {
            self.shared.counters.count_failure(self.shared.switch.enqueue(offload, packet, false));
        } else {
            self.write_to_tun(offload, packet);
        }
    }

    fn report(&mut self, report: Report) {
        self.shared.counters.count_failure(self.shared.reporter.send(report));
    }
}

struct Worker {
    poller: Poller,
    waker: Arc<Waker>,
    forwarder: Forwarder,
    outputs: Outputs,
    inbox: Inbox,
    /// How many runs the next receive asks for.
    appetite: usize,
    tun_buffer: Box<[u8]>,
}

impl Worker {
    fn new(shared: Arc<Shared>, index: usize) -> io::Result<Self> {
        let (poller, waker) = (Poller::new()?, Arc::new(Waker::new()?));
        poller.watch(&*waker, WAKE)?;
        poller.watch(&shared.underlay.port.data[index], DATA)?;
        if index + 1 == shared.underlay.port.data.len() {
            poller.watch(&shared.underlay.port.control, CONTROL)?;
            poller.watch(&shared.underlay.port.others, OTHERS)?;
        }
        let tun = shared.device.as_ref().map(|device| &device.tun);
        if let Some(queue) = tun.and_then(|tun| tun.readers.get(index)) {
            poller.watch(queue, TUN)?;
        }
        Ok(Self {
            poller,
            waker,
            forwarder: shared.forwarder(),
            outputs: Outputs::new(shared, index),
            inbox: Inbox::new(),
            appetite: Inbox::CAPACITY,
            tun_buffer: vec![0; Offload::MAX_READ].into(),
        })
    }

    /// Returns only if the TUN is gone.
    fn run(mut self) -> io::Error {
        let (shared, index) = (self.outputs.shared.clone(), self.outputs.index);
        let device = shared.device.as_ref().filter(|device| index < device.tun.readers.len());
        loop {
            let ready = self.poller.wait(self.forwarder.poll_timeout() - host::now());
            if ready & WAKE != 0 {
                self.waker.reset();
            }
            if ready & CONTROL != 0 {
                self.receive(&shared, &shared.underlay.port.control, Inbox::CAPACITY);
            }
            if ready & OTHERS != 0 {
                self.receive(&shared, &shared.underlay.port.others, Inbox::CAPACITY);
            }
            if ready & DATA != 0 {
                // More at once would push the first out of the processor's cache before we got to it.
                self.appetite =
                    TURN_BYTES / self.receive(&shared, &shared.underlay.port.data[index], self.appetite);
            }
            let is_worth_reading = std::mem::take(&mut self.outputs.has_delivered) || ready & TUN != 0;
            if let Err(error) = self.send(&shared, device.filter(|_| is_worth_reading)) {
                return error;
            }
        }
    }

    /// Returns the length of the longest run, and at least 1.
    fn receive(&mut self, shared: &Shared, socket: &UdpSocket, limit: usize) -> usize {
        let Ok(runs) = self.inbox.receive(socket, limit) else {
            socket.take_errors(|remote| self.outputs.report(Report::Unreachable(remote)));
            return 1;
        };
        // Loaded after the datagrams came, so that it has any key that their senders had been told of.
        let (table, now) = (shared.table.load(), host::now());
        let mut longest = 1;
        for run in runs {
            longest = longest.max(run.bytes.len());
            let from = Endpoint { remote: run.from, local: run.to, is_tcp: false };
            let arrival = Arrival { now, from, ecn: Ecn(run.traffic_class & 3) };
            self.forwarder.inbound(&table, arrival, run.bytes, run.stride, &mut self.outputs);
        }
        self.forwarder.flush(&mut self.outputs);
        longest
    }

    fn send(&mut self, shared: &Shared, device: Option<&Device>) -> io::Result<()> {
        let (table, now) = (shared.table.load(), host::now());
        self.forwarder.release_held(now, &table, &mut self.outputs);
        let (mut packets, mut bytes) = (0, 0);
        while let Some(device) = device.filter(|_| packets < TURN_PACKETS && bytes < TURN_BYTES)
            && let Some(read) = device.read(self.outputs.index, &mut self.tun_buffer)?
        {
            packets += 1;
            shared.counters.count_failure(read.map(|(offload, packet)| {
                bytes += packet.len();
                self.forwarder.outbound(now, &table, offload, packet, &mut self.outputs);
            }));
        }
        self.forwarder.flush(&mut self.outputs);
        Ok(())
    }
}
