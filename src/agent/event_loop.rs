//! The control plane's event loop, which feeds the node and has the other parts carry out its decisions.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use tokio::time::sleep;
use tracing::{debug, error, info, warn};

use super::bridge::BridgeThread;
use super::control::{
    self, Answers, Asker, Call, Captured, Listener, Question, Reply, Server, WaitingClients, reply_from,
};
use super::datapath::{Datapath, Reports};
use super::event_log::{self, MismatchWarnings};
use super::host::{Attachment, Host, HostEvent, Resolution, Signal, Signals};
use super::http::Site;
use super::logs;
use super::members::{self, Conflicts, Records};
use super::peers::{PeerEvent, Peers};
use super::reload::{Configuration, Reloaded};
use crate::node::{Event, Node, is_default_route};
use crate::os::host::{now, random};
use crate::os::memory;
use crate::overlay::Purpose;
use crate::time::Time;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(2500);

/// A running node and the parts around it.
/// Each part owns its state, and the agent passes things between them.
pub struct Agent {
    config: Configuration,
    node: Node,
    datapath: Datapath,
    records: Records,
    bridge: Option<BridgeThread>,
    host: Host,
    peers: Peers,
    conflicts: Conflicts,
    clients: WaitingClients,
    mismatch_warnings: MismatchWarnings,
    started: Time,
}

impl Agent {
    pub fn new(
        config: Configuration,
        node: Node,
        datapath: Datapath,
        host: Host,
        peers: Peers,
        records: Records,
        bridge: Option<BridgeThread>,
    ) -> Self {
        Self {
            config,
            node,
            datapath,
            records,
            bridge,
            host,
            peers,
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
        if let Some(save) = self.peers.endpoint_cache.poll_save(&self.node) {
            save.write();
        }
        if let Some(port_mapper) = &mut self.peers.port_mapper {
            port_mapper.release().await;
        }
        // The socket and the routes go while the state folder is locked, so that they cannot be the next
        // run's. The bridge goes first, since it needs its rule for as long as it forwards.
        drop(server);
        self.bridge = None;
        self.host.installation.withdraw().await;
        info!("stopped");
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
                event = self.peers.next_event() => match event {
                    PeerEvent::Resolved => self.dial_peers(),
                    PeerEvent::Beacon(beacon, from) => self.node.handle_beacon(now(), beacon, from),
                    PeerEvent::MappingChanged => self.node.set_mapped_endpoint(now(), self.peers.mapped_endpoint()),
                },
                event = self.host.next_event() => match event? {
                    HostEvent::NetworkChanged => self.handle_network_change(),
                    HostEvent::UplinkChanged => self.announce_prefixes(),
                },
                Some(()) = async { self.bridge.as_mut()?.report_changed().await } => self.announce_bridged(),
                call = server.next() => match call {
                    Call::Question(question, asker) => self.handle_question(question, asker),
                    Call::BeginCapture => self.node.begin_capture(now()),
                },
                signal = signals.next() => match signal {
                    Signal::Reload => self.reload(),
                    Signal::Stop => return Ok(()),
                },
                () = self.datapath.tun_deleted() => self.restore_tun()?,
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

    fn restore_tun(&mut self) -> Result<()> {
        let Some(device) = &self.datapath.shared().device else { return Ok(()) };
        self.host.installation.restore_tun(now(), &device.tun)
    }

    /// Has the host's rules let the spare ports that are bound now out, and no others.
    fn exempt_spare_ports(&mut self) {
        let ranges = self.datapath.shared().underlay.spare_ports.ranges();
        self.host.installation.update(|wanted| wanted.spare_ports = ranges);
    }

    fn do_housekeeping(&mut self) {
        self.datapath.shared().underlay.spare_ports.retain(&self.node.spare_ports());
        self.exempt_spare_ports();
        self.peers.configured.resolve_unreached(&self.node);
        // A storm of routing messages leaves free memory that glibc would otherwise keep.
        memory::trim_heap();
        self.peers.configured.warn_of_unreached(&self.node);
        self.records.store(&self.node);
        self.conflicts.warn_of_name_conflict(&self.node);
        logs::log_suppressed();
        if let Some(save) = self.peers.endpoint_cache.poll_save(&self.node) {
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
        let mut has_opened_ports = false;
        while let Some(datagram) = self.node.poll_transmit() {
            has_opened_ports |= datagram.purpose == Purpose::NatOpener && datagram.to.spare_port.is_some();
            self.datapath.send(&datagram);
        }
        if has_opened_ports {
            self.exempt_spare_ports();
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
            Event::PortMappingWanted => {
                if let Some(port_mapper) = &mut self.peers.port_mapper {
                    port_mapper.want();
                }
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
            host: &self.host,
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
        self.peers.configured.configure(self.config.settings());
        self.dial_peers();
    }

    fn handle_wake(&mut self) {
        info!("awake again");
        if let Some(discovery) = &mut self.peers.discovery {
            discovery.announce_soon();
        }
        self.handle_network_change();
    }

    fn handle_network_change(&mut self) {
        let attachment = Attachment::observe(self.datapath.listen_address(), self.datapath.tun_name());
        let network = attachment.for_overlay();
        debug!(endpoints = ?network.listening, uplinks = ?network.uplinks, "host network changed");
        self.datapath.set_attachment(&attachment);
        self.peers.set_attachment(&attachment);
        self.node.handle_network_change(now(), network);
        self.node.set_mapped_endpoint(now(), self.peers.mapped_endpoint());
        if let Some(bridge) = &self.bridge {
            bridge.handle_network_change();
        }
        self.host.uplink.handle_network_change();
        self.peers.configured.resolve_unreached(&self.node);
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
        let tcp_links = &self.datapath.shared().tcp_links;
        tcp_links.set_names(self.peers.configured.names());
        tcp_links.set_proxy_addresses(self.peers.configured.proxy_addresses());
        self.node.set_peers(now(), self.peers.configured.dialable_from(self.datapath.listen_address()));
    }

    fn install_routes(&mut self) {
        if self.host.installation.installs_routes() {
            let status = self.node.status();
            // A member may have been found on the LAN, or at a remembered endpoint.
            let resolution =
                if status.exit().is_some() { Resolution::Done } else { self.peers.configured.resolution() };
            self.host.installation.set_routes(self.config.settings(), resolution, status.subnets().collect());
        }
    }

    /// Moves to the next automatic addresses, by replacing the node with one that has them.
    fn move_addresses(&mut self) -> Result<()> {
        let moves = self.records.count_move()?;
        self.records.store(&self.node);
        let identity = members::moved_identity(self.config.settings(), self.records.state(), moves)?;
        let own = identity.certificate.clone();
        if self.datapath.tun_name().is_some() {
            self.host.installation.move_to(&own.claims.addresses)?;
        }
        self.node.stop();
        self.drain_node();

        let moved_at = now();
        let counters = self.datapath.shared().counters.clone();
        let node = Node::new(moved_at, identity, self.config.settings().node.clone(), random(), counters);
        let old_node = std::mem::replace(&mut self.node, node);
        self.node.take_over_from(moved_at, &old_node);
        self.datapath.shared().switch.set_own(own.clone());
        if let Some(discovery) = &mut self.peers.discovery {
            discovery.set_id(own.id);
        }
        self.handle_network_change();
        self.apply_settings();
        info!("{} is now {}", own.name(), members::shown_addresses(&own));
        Ok(())
    }
}
