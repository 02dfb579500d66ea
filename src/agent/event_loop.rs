//! The control plane's event loop, which feeds the node and has the other parts carry out its decisions.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;
use tokio::time::sleep;
use tracing::{debug, error, info, warn};

use super::bridge::BridgeThread;
use super::control::{
    self, Answers, Asker, Call, Captured, Listener, Question, Reply, Server, WaitingClients, reply_from,
};
use super::datapath::{Datapath, Reports};
use super::event_log::{self, MismatchWarnings};
use super::host::{Host, Signal, Signals, underlay_addresses};
use super::http::Site;
use super::logs;
use super::members::{self, Conflicts, Records};
use super::peers::{ConfiguredPeers, Discovery, EndpointCache};
use super::reload::{Configuration, Reloaded};
use crate::node::{Event, Exit, Node, is_default_route};
use crate::os::host::{now, random};
use crate::os::memory;
use crate::time::Time;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(2500);

/// A running node and the parts around it.
/// Each part owns its state, and the agent passes things between them.
///
/// The fields are dropped in this order. The bridge's thread must stop before the host's privileged helper
/// does, since the helper holds a rule for as long as the bridge forwards.
pub struct Agent {
    config: Configuration,
    node: Node,
    datapath: Datapath,
    discovery: Option<Discovery>,
    endpoint_cache: EndpointCache,
    records: Records,
    bridge: Option<BridgeThread>,
    host: Host,
    peers: ConfiguredPeers,
    conflicts: Conflicts,
    clients: WaitingClients,
    mismatch_warnings: MismatchWarnings,
    started: Time,
}

impl Agent {
    pub fn new(
        config: Configuration,
        mut node: Node,
        datapath: Datapath,
        host: Host,
        discovery: Option<Discovery>,
        records: Records,
        bridge: Option<BridgeThread>,
    ) -> Self {
        let endpoint_cache = EndpointCache::restore(now(), records.state().clone(), &mut node);
        Self {
            config,
            node,
            datapath,
            discovery,
            endpoint_cache,
            records,
            bridge,
            host,
            peers: ConfiguredPeers::new(),
            conflicts: Conflicts::new(),
            clients: WaitingClients::new(),
            mismatch_warnings: MismatchWarnings::new(),
            started: now(),
        }
    }

    /// Runs the node until a signal stops it or it cannot go on, and then shuts it down.
    pub async fn run(
        mut self,
        mut reports: Reports,
        listener: Listener,
        site: Option<Site>,
        mut signals: Signals,
    ) -> Result<()> {
        let mut server = Server::new(listener, self.clients.captures(), self.datapath.guests());
        if let Some(site) = site {
            tokio::spawn(site.serve(server.questions()));
        }
        self.handle_network_change();
        self.apply_settings();
        self.host.service_manager.notify_ready();

        let outcome = self.handle_inputs(&mut reports, &mut server, &mut signals).await;

        self.host.service_manager.notify_stopping();
        self.datapath.stop_stack().await;
        self.node.stop();
        self.drain_node();
        self.records.store(&self.node);
        if let Some(save) = self.endpoint_cache.poll_save(&self.node) {
            save.write();
        }
        info!("stopped");
        // The socket and the routes go while the state folder is locked, so that they cannot be the next
        // run's.
        drop(server);
        self.host.remove_routes();
        outcome
    }

    /// Handles one input after another.
    /// Each turn drops the futures that did not win, so all must be cancel safe.
    async fn handle_inputs(
        &mut self,
        reports: &mut Reports,
        server: &mut Server,
        signals: &mut Signals,
    ) -> Result<()> {
        // Housekeeping does not wake the loop. It is done in the first turn after it is due.
        let mut housekeeping_due = now() + HOUSEKEEPING_INTERVAL;
        loop {
            if self.host.network.has_slept() {
                self.handle_wake();
            }
            let turn_start = now();
            if turn_start >= housekeeping_due {
                housekeeping_due = turn_start + HOUSEKEEPING_INTERVAL;
                self.do_housekeeping();
            }
            self.handle_timeout(turn_start)?;
            self.drain_node();

            let wait = self.poll_timeout() - now();
            tokio::select! {
                Some(report) = reports.next() => self.node.handle_report(now(), report),
                () = sleep(wait) => {}
                () = self.peers.changed() => self.dial_peers(),
                () = self.host.network.changed() => self.handle_network_change(),
                () = self.host.uplink.health_changed() => self.check_uplink(),
                Some((beacon, from)) = async { Some(self.discovery.as_mut()?.next().await) } => {
                    self.node.handle_beacon(now(), beacon, from);
                }
                Some(()) = async { self.bridge.as_mut()?.report_changed().await } => self.announce_bridged(),
                call = server.next() => match call {
                    Call::Question(question, asker) => self.handle_question(question, asker),
                    Call::BeginCapture => self.node.begin_capture(now()),
                },
                signal = signals.next() => match signal {
                    Signal::Reload => self.reload(),
                    Signal::Stop => return Ok(()),
                },
                Some(error) = self.datapath.failure() => {
                    bail!("the TUN device is gone ({error}); start tunhop again")
                }
            }
        }
    }

    fn poll_timeout(&self) -> Time {
        self.node
            .poll_timeout()
            .min(self.conflicts.poll_timeout())
            .min(self.host.service_manager.poll_timeout())
    }

    /// Does what is due. Fails if this node has lost its address in a conflict and cannot move to another.
    fn handle_timeout(&mut self, now: Time) -> Result<()> {
        self.host.service_manager.ping_watchdog(now);
        if self.conflicts.poll_move(now, self.node.own())? {
            self.move_addresses()?;
        }
        if now >= self.node.poll_timeout() {
            self.node.handle_timeout(now);
        }
        Ok(())
    }

    fn do_housekeeping(&mut self) {
        self.peers.resolve_unreached(&self.node);
        // A storm of routing messages leaves free memory that glibc would otherwise keep.
        memory::trim_heap();
        self.peers.warn_of_unreached(&self.node);
        self.records.store(&self.node);
        self.conflicts.warn_of_name_conflict(&self.node);
        logs::log_suppressed();
        if let Some(save) = self.endpoint_cache.poll_save(&self.node) {
            tokio::task::spawn_blocking(move || save.write());
        }
    }

    /// Carries out all that the node has put out: a new table, datagrams and events.
    fn drain_node(&mut self) {
        if let Some(table) = self.node.poll_table() {
            let has_new_book = !self.datapath.has_book(&table.book);
            self.datapath.publish(table);
            if has_new_book {
                self.install_routes();
            }
        }
        while let Some(datagram) = self.node.poll_transmit() {
            self.datapath.send(&datagram);
        }
        let mut has_revocations = false;
        while let Some(event) = self.node.poll_event() {
            has_revocations |= matches!(event, Event::Revoked(_));
            self.handle_event(event);
        }
        if has_revocations {
            self.records.store(&self.node);
        }
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::LinkUp(peer, endpoint) => event_log::link_up(&peer, endpoint),
            Event::LinkMoved(peer, endpoint) => event_log::link_moved(&peer, endpoint),
            Event::LinkDown(peer, reason) => event_log::link_down(&peer, reason),
            Event::Mismatch(text) => self.mismatch_warnings.warn(now(), &text),
            Event::AddressConflict(conflict) => self.conflicts.handle_address_conflict(now(), conflict),
            Event::ConflictBetweenOthers([neighbor, refused]) => {
                self.conflicts.handle_conflict_between_others(now(), &neighbor, &refused);
            }
            Event::Invited(member) => self.records.handle_invited(member, self.config.settings()),
            Event::Revoked(revocation) => self.records.log_revocation(&revocation, &self.node),
            Event::Answer(number, answer) => {
                let echo = answer.map(|answer| self.node.status().echo(answer));
                self.clients.finish_inquiry(number, echo);
            }
            Event::Olsr { from, to, packet } => self.clients.send_captured(Captured { from, to, packet }),
        }
    }

    fn handle_question(&mut self, question: Question, asker: Asker) {
        let reply = match question {
            Question::Status => Ok(json!(self.answers().status())),
            Question::Neighbors => Ok(json!(self.answers().neighbors())),
            Question::Routes => Ok(json!(self.answers().routes())),
            Question::Topology => Ok(json!(self.answers().topology())),
            Question::Doctor => Ok(json!(self.answers().findings())),
            Question::Members => Ok(json!(self.records.known_members(&self.node).list())),
            Question::Find(text) => {
                control::find(&self.node, &text).map(|id| json!(self.node.status().named(id)))
            }
            Question::Invite(request) => {
                let listen = self.datapath.listen_address();
                reply_from(members::invite(
                    &request,
                    self.config.settings(),
                    listen,
                    &self.node,
                    &mut self.records,
                ))
            }
            Question::Revoke(name) => {
                reply_from(members::revoke(&name, self.config.settings(), &mut self.node, &mut self.records))
            }
            Question::Inquire { to, about } => match self.begin_inquiry(to, about) {
                Ok(number) => return self.clients.wait_for_inquiry(number, asker),
                Err(refusal) => Err(refusal),
            },
        };
        // The client may have gone.
        asker.send(reply).ok();
    }

    fn answers(&self) -> Answers<'_> {
        Answers {
            node: &self.node,
            settings: self.config.settings(),
            datapath: self.datapath.shared(),
            peers: &self.peers,
            uplink: &self.host.uplink,
            conflicts: &self.conflicts,
            records: &self.records,
            bridge: self.bridge.as_ref(),
            uptime: now() - self.started,
        }
    }

    /// Sends an inquiry for `ping` or `trace`, and returns its number.
    fn begin_inquiry(&mut self, to: IpAddr, about: Option<IpAddr>) -> Reply<u32> {
        let find = |address: IpAddr| control::find(&self.node, &address.to_string());
        let to = find(to)?;
        let about = about.map(find).transpose()?;
        self.node.inquire(now(), to, about).ok_or_else(|| "too many pings are under way".into())
    }

    fn reload(&mut self) {
        self.host.service_manager.notify_reloading();
        match self.config.reload() {
            Ok(reloaded) => {
                self.apply_settings();
                info!("reloaded the firewall, the peers, the announced prefixes and the choice of gateways");
                if reloaded == Reloaded::Partly {
                    warn!("other settings have changed too; they take effect at the next start");
                }
            }
            Err(fault) => error!("keeping the old settings: {fault}"),
        }
        self.host.service_manager.notify_ready();
    }

    /// Gives the node and the other parts the settings that a reload can change.
    fn apply_settings(&mut self) {
        self.host.uplink.configure(&self.config.settings().announce);
        self.node.set_rules(now(), self.config.firewall_rules());
        self.announce_prefixes();
        self.node.set_gateway_policy(now(), self.config.settings().node.gateways.clone());
        self.announce_bridged();
        self.peers.configure(&self.config.settings().peers);
        self.dial_peers();
    }

    fn handle_wake(&mut self) {
        info!("awake again");
        if let Some(discovery) = &mut self.discovery {
            discovery.announce_soon();
        }
        self.handle_network_change();
    }

    fn handle_network_change(&mut self) {
        let listen = self.datapath.listen_address();
        let addresses = underlay_addresses(listen, self.datapath.tun_name());
        let endpoints: Vec<_> =
            addresses.iter().map(|address| SocketAddr::new(address.network.ip(), listen.port())).collect();
        debug!(?endpoints, "host network changed");
        self.node.handle_network_change(now(), endpoints);
        if let Some(discovery) = &mut self.discovery {
            discovery.set_addresses(&addresses);
        }
        if let Some(bridge) = &self.bridge {
            bridge.handle_network_change();
        }
        self.check_uplink();
        self.peers.resolve_unreached(&self.node);
    }

    fn check_uplink(&mut self) {
        if self.host.uplink.review() {
            self.announce_prefixes();
        }
    }

    /// Announces the prefixes that the host can serve. An exit also answers members' DNS queries.
    fn announce_prefixes(&mut self) {
        let prefixes = self.host.uplink.announced();
        let is_exit = prefixes.iter().any(|&prefix| is_default_route(prefix));
        self.datapath.shared().switch.set_answers_dns(is_exit);
        self.node.set_announced(now(), prefixes.to_vec());
    }

    /// Announces the networks that the bridge has learnt from plain routers.
    fn announce_bridged(&mut self) {
        if let Some(bridge) = &self.bridge {
            self.node.set_bridged(now(), &bridge.report().imports);
        }
    }

    fn dial_peers(&mut self) {
        self.install_routes();
        self.node.set_peers(now(), self.peers.dialable_from(self.datapath.listen_address()));
    }

    fn install_routes(&mut self) {
        // Until some peer has an address, the host's resolver must still be able to get out.
        let wants_exit = self.config.settings().node.gateways.exit != Exit::None;
        let default_routes = wants_exit && !self.peers.are_all_unresolved();
        let Some(routes) = self.host.installed_routes() else { return };
        let subnets = self.node.status().subnets();
        if default_routes {
            routes.set_subnets_and_defaults(subnets);
        } else {
            routes.set_subnets(subnets);
        }
    }

    /// Moves to the next automatic addresses, by replacing the node with one that has them.
    fn move_addresses(&mut self) -> Result<()> {
        let settings = self.config.settings();
        let identity = members::next_identity(settings, self.records.state(), self.records.mesh())?;
        let own = identity.certificate.clone();
        if self.datapath.tun_name().is_some() {
            self.host.replace_tun_addresses(&self.node.own().claims.addresses, &own.claims.addresses)?;
        }
        self.node.stop();
        self.drain_node();

        let moved_at = now();
        let counters = self.datapath.shared().counters.clone();
        let node = Node::new(moved_at, identity, self.config.settings().node.clone(), random(), counters);
        let old_node = std::mem::replace(&mut self.node, node);
        self.node.take_over_from(moved_at, &old_node);
        self.datapath.shared().switch.set_own(own.clone());
        if let Some(discovery) = &mut self.discovery {
            discovery.set_id(own.id);
        }
        self.handle_network_change();
        self.apply_settings();
        info!("{} is now {}", own.name(), members::shown_addresses(&own));
        Ok(())
    }
}
