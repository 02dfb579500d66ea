//! The control plane's loop: feeds the node, and carries out what it decides.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{broadcast, mpsc};
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::control::{self, Captured, Handles, Listener};
use super::installed_routes::InstalledRoutes;
use super::reports::Reports;
use super::resolver::Resolver;
use super::services::Services;
use super::uplink::Uplink;
use super::worker::{Shared, Workers};
use crate::config::{Settings, Sources};
use crate::node::{Event, Exit, Node, is_default_route};
use crate::os::host;
use crate::os::udp::Outbox;
use crate::time::{RateLimit, Time};

/// A peer that has not answered after this gets a line in the log.
const SILENCE_WARNING: Duration = Duration::from_secs(5);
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
}

pub struct Agent {
    pub(super) node: Node,
    pub(super) shared: Arc<Shared>,
    pub(super) resolver: Resolver,
    pub(super) started: Time,
    pub(super) uplink: Uplink,
    pub(super) settings: Settings,
    workers: Workers,
    services: Services,
    routes: Option<InstalledRoutes>,
    sources: Sources,
    outbox: Outbox,
    captures: broadcast::Sender<Captured>,
    check_peers_at: Time,
    clash_warnings: RateLimit,
}

impl Agent {
    pub fn new(
        Parts { node, shared, workers, services, uplink, routes }: Parts,
        settings: Settings,
        sources: Sources,
    ) -> Self {
        Self {
            node,
            shared,
            workers,
            services,
            uplink,
            routes,
            settings,
            sources,
            resolver: Resolver::new(),
            started: host::now(),
            outbox: Outbox::new(),
            captures: broadcast::Sender::new(CAPTURE_BACKLOG),
            check_peers_at: Time::NEVER,
            clash_warnings: RateLimit::new(Duration::from_secs(10), 1),
        }
    }

    pub async fn run(mut self, mut reports: Reports, listener: Listener, mut signals: Signals) -> Result<()> {
        let (ask, mut questions) = mpsc::channel(16);
        let server = control::serve(
            listener,
            Handles { questions: ask, captures: self.captures.clone(), guests: self.services.guests.clone() },
        );
        tokio::pin!(server);
        self.apply_settings();
        let outcome = loop {
            self.carry_out();
            let deadline = self.node.poll_timeout().min(self.check_peers_at);
            if deadline <= host::now() {
                self.handle_timeout();
                self.carry_out();
            }
            tokio::select! {
                Some(report) = reports.next() => self.node.handle_report(host::now(), report),
                () = sleep(self.node.poll_timeout().min(self.check_peers_at) - host::now()) => {}
                () = self.resolver.changed() => self.dial(),
                () = self.uplink.changed() => self.announce(),
                Some((question, reply)) = questions.recv() => drop(reply.send(self.answer(question))),
                _ = signals.hangup.recv() => self.reload(),
                _ = signals.terminate.recv() => break Ok(()),
                _ = signals.interrupt.recv() => break Ok(()),
                () = &mut server => {}
                Some(error) = self.workers.failures.recv() => break Err(anyhow!("the TUN device is gone ({error}); start tunhop again")),
            }
        };
        self.node.stop();
        self.carry_out();
        info!("stopped");
        outcome
    }

    fn handle_timeout(&mut self) {
        let now = host::now();
        self.node.handle_timeout(now);
        if self.check_peers_at <= now {
            self.check_peers_at = Time::NEVER;
            for peer in self.peer_statuses().iter().filter(|peer| !peer.reached && !peer.addresses.is_empty())
            {
                warn!(
                    "{} has not answered; check that it runs with the same secret and that its UDP port is open",
                    peer.peer
                );
            }
        }
    }

    fn carry_out(&mut self) {
        if let Some(table) = self.node.poll_table() {
            let is_new_book = !Arc::ptr_eq(&self.shared.table.swap(table.clone()).book, &table.book);
            self.workers.wake();
            self.services.waker.notify_one();
            if is_new_book {
                self.install_routes();
            }
        }
        while let Some((endpoint, frame)) = self.node.poll_transmit() {
            self.shared.counters.count_failure(self.shared.underlay.send_control(
                &mut self.outbox,
                endpoint,
                &frame,
            ));
        }
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::LinkUp(peer, remote) => {
                    info!("link up to {} ({}) at {remote}", peer.name(), peer.shown_address())
                }
                Event::LinkDown(peer, loss) => {
                    info!("link down to {} ({}): {loss}", peer.name(), peer.shown_address())
                }
                Event::AddressClash(peer) if self.clash_warnings.allow(host::now()) => {
                    warn!(
                        "refused {}: another node has its address {}. Give one of them other `addresses`, or its own `state_dir`",
                        peer.name(),
                        peer.shown_address()
                    );
                }
                Event::AddressClash(_) => {}
                Event::Olsr { from, to, packet } => drop(self.captures.send(Captured { from, to, packet })),
            }
        }
    }

    fn apply_settings(&mut self) {
        let now = host::now();
        self.uplink.configure(&self.settings.announce);
        self.announce();
        self.node.set_gateway_policy(now, self.settings.node.gateways.clone());
        self.resolver.set_peers(&self.settings.peers);
        self.check_peers_at = now + SILENCE_WARNING;
        self.dial();
    }

    fn announce(&mut self) {
        self.shared
            .switch
            .set_answers_dns(self.uplink.offered.iter().any(|&prefix| is_default_route(prefix)));
        self.node.set_announced(host::now(), self.uplink.offered.clone());
    }

    fn install_routes(&mut self) {
        // With no peer's address yet, the host's resolver must still be able to get out.
        let knows_a_peer = self.resolver.peers.is_empty()
            || self.resolver.peers.values().any(|addresses| !addresses.is_empty());
        if let Some(routes) = &mut self.routes {
            routes
                .update(self.node.subnets(), knows_a_peer && self.settings.node.gateways.exit != Exit::None);
        }
    }

    fn dial(&mut self) {
        self.install_routes();
        let addresses = self
            .resolver
            .peers
            .values()
            .flatten()
            .copied()
            .filter(|&address| crate::os::udp::can_send(self.shared.underlay.port.address, address.ip()));
        self.node.set_peers(host::now(), &addresses.collect::<Vec<_>>());
    }

    fn reload(&mut self) {
        let new = match super::load(&self.sources) {
            Ok(new) => new,
            Err(fault) => return error!("keeping the old settings: {fault}"),
        };
        self.settings.peers.clone_from(&new.peers);
        self.settings.announce.clone_from(&new.announce);
        self.settings.node.gateways.clone_from(&new.node.gateways);
        self.apply_settings();
        info!("reloaded the peers, the announced prefixes and the choice of gateways");
        if self.settings != new {
            warn!("other settings have changed too; they take effect at the next start");
        }
    }
}
