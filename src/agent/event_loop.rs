//! The control plane's loop: feeds the node, and carries out what it decides.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::json;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Notify, broadcast, mpsc};
use tokio::time::sleep;
use tracing::{info, warn};

use super::bridge;
use super::control::{self, Asker, Captured, Handles, Listener, Questions};
use super::discovery::Discovery;
use super::http::Site;
use super::installed_routes::InstalledRoutes;
use super::membership::Records;
use super::network::Network;
use super::privileged_helper::PrivilegedHelper;
use super::reports::Reports;
use super::resolver::Resolver;
use super::services::Services;
use super::state::State;
use super::supervisor::Supervisor;
use super::uplink::Uplink;
use super::worker::{Shared, Workers};
use crate::config::{Settings, Sources};
use crate::forward::Report;
use crate::node::{AddressConflict, Datagram, Event, Node, Remembered};
use crate::os::host;
use crate::os::udp::Outbox;
use crate::overlay::DropReason;
use crate::time::{Time, TokenBucket};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(2500);
const CAPTURE_BACKLOG: usize = 1024;

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }
}

/// What start-up has made.
pub struct Parts {
    pub node: Node,
    pub shared: Arc<Shared>,
    pub workers: Workers,
    pub services: Services,
    pub uplink: Uplink,
    pub routes: Option<InstalledRoutes>,
    pub network: Network,
    pub discovery: Option<Discovery>,
    pub state: Arc<State>,
    pub bridge: Option<bridge::Running>,
    pub privileged_helper: Option<PrivilegedHelper>,
    pub records: Records,
}

pub struct Agent {
    pub(super) parts: Parts,
    pub(super) settings: Settings,
    pub(super) sources: Sources,
    pub(super) resolver: Resolver,
    pub(super) started: Time,
    /// Of housekeeping, since the settings were last applied.
    pub(super) rounds: u32,
    /// As the state folder has them.
    pub(super) remembered: Vec<Remembered>,
    /// By the number of the inquiry that each waits for.
    pub(super) inquirers: BTreeMap<u32, Asker>,
    pub(super) supervisor: Supervisor,
    outbox: Outbox,
    captures: broadcast::Sender<Captured>,
    pub(super) has_namesake: bool,
    pub(super) last_conflict: Option<AddressConflict>,
    /// When to give our addresses up.
    pub(super) yield_at: Time,
    pub(super) conflict_warnings: TokenBucket,
    mismatch_warnings: TokenBucket,
}

impl Agent {
    pub fn new(mut parts: Parts, settings: Settings, sources: Sources) -> Self {
        parts.node.recall(host::now(), parts.state.remembered());
        Self {
            remembered: parts.node.remembered(),
            parts,
            settings,
            sources,
            resolver: Resolver::new(),
            started: host::now(),
            rounds: 0,
            inquirers: BTreeMap::new(),
            supervisor: Supervisor::new(),
            outbox: Outbox::new(),
            captures: broadcast::Sender::new(CAPTURE_BACKLOG),
            has_namesake: false,
            last_conflict: None,
            yield_at: Time::NEVER,
            conflict_warnings: TokenBucket::new(Duration::from_secs(10), 3),
            mismatch_warnings: TokenBucket::new(Duration::from_secs(60), 5),
        }
    }

    pub async fn run(
        mut self,
        mut reports: Reports,
        listener: Listener,
        site: Option<Site>,
        mut signals: Signals,
    ) -> Result<()> {
        let (ask, mut questions) = mpsc::channel(16);
        let capture_began = Arc::new(Notify::new());
        let server = control::serve(
            listener,
            Handles {
                questions: Questions(ask.clone()),
                captures: self.captures.clone(),
                capture_began: capture_began.clone(),
                guests: self.parts.services.guests.clone(),
            },
        );
        tokio::pin!(server);
        site.map(|site| tokio::spawn(site.serve(Questions(ask))));
        self.handle_network_change();
        self.apply_settings();
        self.supervisor.say_ready();
        let mut housekeeping = host::now() + HOUSEKEEPING_INTERVAL;
        let outcome = loop {
            if self.parts.network.has_slept() {
                self.handle_wake();
            }
            let now = host::now();
            if now >= housekeeping {
                housekeeping = now + HOUSEKEEPING_INTERVAL;
                self.keep_house();
            }
            self.supervisor.reassure(now);
            if now >= self.yield_at
                && let Err(error) = self.yield_address()
            {
                break Err(error);
            }
            if now >= self.parts.node.poll_timeout() {
                self.parts.node.handle_timeout(now);
            }
            self.carry_out();
            let Parts { node, network, uplink, discovery, workers, bridge, .. } = &mut self.parts;
            tokio::select! {
                Some(report) = reports.next() => node.handle_report(host::now(), report),
                () = sleep(node.poll_timeout().min(self.yield_at).min(self.supervisor.deadline) - host::now()) => {}
                () = self.resolver.changed() => self.dial(),
                () = network.changed() => self.handle_network_change(),
                () = uplink.health_changed() => self.check_uplink(),
                Some((beacon, from)) = async { Some(discovery.as_mut()?.next().await) } => node.handle_beacon(host::now(), beacon, from),
                Some(()) = async { bridge.as_mut()?.reports.changed().await.ok() } => self.offer_bridged(),
                Some((question, reply)) = questions.recv() => self.handle_question(&question, reply),
                () = capture_began.notified() => node.begin_capture(host::now()),
                _ = signals.hangup.recv() => {
                    self.supervisor.say_reloading();
                    self.reload();
                    self.supervisor.say_ready();
                }
                _ = signals.terminate.recv() => break Ok(()),
                _ = signals.interrupt.recv() => break Ok(()),
                () = &mut server => {}
                Some(error) = workers.failures.recv() => break Err(anyhow!("the TUN device is gone ({error}); start tunhop again")),
            }
        };
        self.supervisor.say_stopping();
        self.parts.node.stop();
        self.carry_out();
        self.store_records();
        if let Some(save) = self.pending_save() {
            save();
        }
        info!("stopped");
        outcome
    }

    pub(super) fn carry_out(&mut self) {
        if let Some(table) = self.parts.node.poll_table() {
            let is_new_book = !Arc::ptr_eq(&self.parts.shared.table.swap(table.clone()).book, &table.book);
            self.parts.workers.wake();
            self.parts.shared.plain.iter().for_each(|plain| plain.wake());
            self.parts.services.waker.notify_one();
            if is_new_book {
                self.install_routes();
            }
        }
        while let Some(datagram) = self.parts.node.poll_transmit() {
            self.send(&datagram);
        }
        let mut has_revocations = false;
        while let Some(event) = self.parts.node.poll_event() {
            match event {
                Event::LinkUp(peer, endpoint) => {
                    info!("link up to {} ({}) at {endpoint}", peer.name(), peer.shown_address())
                }
                Event::LinkMoved(peer, endpoint) => {
                    info!("link to {} ({}) is now at {endpoint}", peer.name(), peer.shown_address())
                }
                Event::LinkDown(peer, loss) => {
                    info!("link down to {} ({}): {loss}", peer.name(), peer.shown_address())
                }
                Event::AddressConflict(conflict) => self.handle_conflict(conflict),
                Event::ConflictBetweenOthers([neighbor, refused])
                    if self.conflict_warnings.allow(host::now()) =>
                {
                    let (name, address) = (refused.name(), refused.shown_address());
                    warn!("refused {name}: the neighbour {} has its address {address}", neighbor.name());
                }
                Event::Answer(number, answer) => {
                    let echo = json!(answer.map(|answer| self.parts.node.echo(answer)));
                    self.inquirers.remove(&number).map(|asker| asker.send(Ok(echo)));
                }
                Event::Invited(member) => self.note_invited(member),
                Event::Revoked(revocation) => {
                    self.note_revoked(&revocation);
                    has_revocations = true;
                }
                Event::Mismatch(text) if self.mismatch_warnings.allow(host::now()) => warn!("{text}"),
                Event::ConflictBetweenOthers(_) | Event::Mismatch(_) => {}
                Event::Olsr { from, to, packet } => drop(self.captures.send(Captured { from, to, packet })),
            }
        }
        if has_revocations {
            self.store_records();
        }
    }

    fn send(&mut self, datagram: &Datagram) {
        let (Shared { underlay, streams, counters, reporter, .. }, to) = (&*self.parts.shared, datagram.to);
        if to.is_tcp {
            return counters.count_failure(streams.send(
                to.remote,
                &datagram.frame,
                datagram.frame.len(),
                false,
            ));
        }
        match underlay.send_control(&mut self.outbox, datagram).map_err(|error| error.raw_os_error()) {
            // That a probe is too long is what it was sent to find out.
            Ok(()) | Err(Some(libc::EMSGSIZE)) => {}
            Err(code) => {
                counters.count(DropReason::SendFailed);
                // A firewall's EPERM or a full queue may hit one datagram and not the next.
                if matches!(code, Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::ENETDOWN)) {
                    reporter.send(Report::Unreachable(to.remote)).ok();
                }
            }
        }
    }
}
