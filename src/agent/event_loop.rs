//! The control plane's event loop, which feeds the node and has the other parts carry out its decisions.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use tokio::time::sleep;
use tracing::{debug, error, info, warn};

use super::bridge::BridgeThread;
use super::configuration::Configuration;
use super::control::{
    Answers, Asker, Call, Captured, Changed, Kept, Listener, Question, Reply, Server, SetOutcome,
    WaitingClients, reply_from,
};
use super::datapath::{BoundSockets, Datapath, Reports};
use super::event_log::{self, MismatchWarnings, Strangers};
use super::host::{Attachment, Host, HostEvent, Resolution};
use super::http::Site;
use super::logs;
use super::members::expiry::ExpiryLog;
use super::members::{self, Conflicts, Names, Records};
use super::peers::{Heard, PeerEvent, Peers};
use super::reconfiguration::Reconfiguration;
use crate::config::remembered::Change;
use crate::config::{ConfigError, NameService};
use crate::forward::Report;
use crate::node::{Event, Node, is_default_route};
use crate::os::host::{now, random};
use crate::os::signals::Signals;
use crate::os::{Signal, memory};
use crate::overlay::{DropReason, Milestone, Purpose};
use crate::time::Time;
use crate::trust::{Entropy, Identity, WallClock};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(2500);

/// What whoever starts a node has to say to it, beside its settings.
#[derive(Default)]
pub struct Launch {
    /// The file that the log goes to.
    pub log: Option<PathBuf>,
    /// This is called once the node answers commands.
    pub on_ready: Option<fn()>,
}

/// The parts that `startup` has made.
pub struct Parts {
    pub datapath: Datapath,
    pub sockets: BoundSockets,
    pub host: Host,
    pub peers: Peers,
    pub records: Records,
    pub bridge: Option<BridgeThread>,
}

/// A running node and the parts around it.
/// Each part owns its state, and the agent passes things between them.
pub struct Agent {
    config: Configuration,
    node: Node,
    datapath: Datapath,
    sockets: BoundSockets,
    server: Server,
    records: Records,
    bridge: Option<BridgeThread>,
    host: Host,
    peers: Peers,
    conflicts: Conflicts,
    clients: WaitingClients,
    mismatch_warnings: MismatchWarnings,
    strangers: Strangers,
    expiry_log: ExpiryLog,
    launch: Launch,
    started: Time,
    is_told_to_stop: bool,
}

impl Agent {
    pub fn new(config: Configuration, node: Node, parts: Parts, listener: Listener, launch: Launch) -> Self {
        let Parts { datapath, sockets, host, peers, records, bridge } = parts;
        let clients = WaitingClients::new();
        Self {
            server: Server::new(listener, clients.captures(), datapath.guests()),
            config,
            node,
            datapath,
            sockets,
            records,
            bridge,
            host,
            peers,
            conflicts: Conflicts::new(),
            clients,
            mismatch_warnings: MismatchWarnings::new(),
            strangers: Strangers::default(),
            expiry_log: ExpiryLog::default(),
            launch,
            started: now(),
            is_told_to_stop: false,
        }
    }

    /// Runs the node until it is stopped or it cannot go on, and then shuts it down.
    pub async fn run(mut self, mut reports: Reports, site: Option<Site>, mut signals: Signals) -> Result<()> {
        if let Some(site) = site {
            tokio::spawn(site.serve(self.server.questions()));
        }
        self.read_clock();
        self.handle_network_change();
        self.apply_settings();
        self.host.service_manager.notify_ready();

        self.launch.on_ready.inspect(|on_ready| on_ready());
        let outcome = self.handle_inputs(&mut reports, &mut signals).await;

        self.host.service_manager.notify_stopping();
        self.datapath.stop_stack().await;
        self.records.observe(&self.node);
        self.records.last_seen_write().into_iter().for_each(|write| write());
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
        drop(self.server);
        self.bridge = None;
        self.host.installation.withdraw().await;
        info!("stopped");
        outcome
    }

    /// Handles one input after another.
    /// Each turn drops the futures that did not win, so all must be cancel safe.
    async fn handle_inputs(&mut self, reports: &mut Reports, signals: &mut Signals) -> Result<()> {
        // Housekeeping does not wake the loop. It is done in the first turn after it is due.
        let mut housekeeping_due = now() + HOUSEKEEPING_INTERVAL;
        while !self.is_told_to_stop {
            if self.host.network.has_slept() {
                self.handle_wake();
            }
            // A reply that has come must be read before its timer can find it overdue.
            for report in reports.waiting_probes() {
                self.handle_report(report);
            }
            let turn_start = now();
            if turn_start >= housekeeping_due {
                housekeeping_due = turn_start + HOUSEKEEPING_INTERVAL;
                // Housekeeping stores revocations, after which they would not be logged as news.
                self.drain_node();
                self.do_housekeeping();
            }
            self.handle_timeout(turn_start)?;
            self.drain_node();

            let wait = self.poll_timeout() - now();
            tokio::select! {
                Some(report) = reports.next() => self.handle_report(report),
                () = sleep(wait) => {}
                event = self.peers.next_event(&self.node.table().book) => match event {
                    PeerEvent::Resolved => self.dial_peers(),
                    PeerEvent::Beacon(Heard { beacon, from, behind: 0 }) => self.node.handle_beacon(now(), beacon, from),
                    PeerEvent::Beacon(Heard { beacon, from, behind }) => self.node.handle_former_beacon(now(), behind, beacon, from),
                    PeerEvent::MappingChanged => self.node.set_mapped_endpoint(now(), self.peers.mapped_endpoint()),
                },
                event = self.host.next_event() => match event? {
                    HostEvent::NetworkChanged => self.handle_network_change(),
                    HostEvent::UplinkChanged => self.announce_prefixes(),
                    HostEvent::NewGroups => self.node.set_groups(now(), self.host.groups.joined()),
                },
                Some(()) = async { self.bridge.as_mut()?.report_changed().await } => self.announce_bridged(),
                call = self.server.next() => match call {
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
        Ok(())
    }

    fn handle_report(&mut self, report: Report) {
        match report {
            Report::Unreachable(remote, error) => {
                self.peers.configured.handle_send_error(now(), remote, error)
            }
            Report::GroupsChanged => self.host.groups.refresh(),
            _ => {}
        }
        self.node.handle_report(now(), report);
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

    fn read_clock(&mut self) {
        self.node.set_clock(now(), WallClock(members::unix_time()));
        self.expiry_log.update(&self.node);
    }

    fn do_housekeeping(&mut self) {
        self.read_clock();
        // A host need not report that it has left a group, and a report can be dropped.
        self.host.groups.refresh();
        self.datapath.shared().underlay.spare_ports.retain(&self.node.spare_ports());
        self.exempt_spare_ports();
        self.peers.configured.resolve_unreached(&self.node);
        // A storm of routing messages leaves free memory that glibc would otherwise keep.
        memory::trim_heap();
        self.peers.configured.warn_of_unreached(&self.node, &self.datapath.shared().tcp_links);
        self.count_strangers();
        self.records.observe(&self.node);
        if self.records.is_last_seen_due() {
            self.records.last_seen_write().map(tokio::task::spawn_blocking);
        }
        self.records.store(&self.node);
        self.conflicts.warn_of_name_conflict(&self.node);
        self.conflicts.forget_settled(now());
        logs::log_suppressed();
        if let Some(save) = self.peers.endpoint_cache.poll_save(&self.node) {
            tokio::task::spawn_blocking(move || save.write());
        }
    }

    fn count_strangers(&mut self) {
        self.strangers.update(now(), self.datapath.shared().counters.get(DropReason::Stranger));
    }

    /// Carries out all that the node has put out: a new table, datagrams and events.
    fn drain_node(&mut self) {
        if let Some(table) = self.node.poll_table() {
            let has_new_book = !self.datapath.has_book(&table.book);
            self.datapath.publish(table);
            if has_new_book {
                self.records.observe(&self.node);
                self.install_routes();
                self.publish_names();
            }
        }
        let mut has_opened_ports = false;
        while let Some(datagram) = self.node.poll_transmit() {
            has_opened_ports |= datagram.purpose == Purpose::NatOpener && datagram.to.spare_port.is_some();
            self.datapath.send(&datagram);
        }
        self.node.handle_sent(now());
        if has_opened_ports {
            self.exempt_spare_ports();
        }
        let mut has_membership_changed = false;
        while let Some(event) = self.node.poll_event() {
            has_membership_changed |= matches!(event, Event::Revoked(_) | Event::Rotation(_));
            self.handle_event(event);
        }
        if has_membership_changed {
            self.records.store(&self.node);
            self.publish_names();
        }
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::LinkUp(peer, endpoint) => {
                self.peers.configured.handle_link_up(endpoint.remote);
                event_log::link_up(&peer, endpoint);
            }
            Event::LinkMoved(peer, endpoint) => event_log::link_moved(&peer, endpoint),
            Event::LinkDown(peer, reason) => event_log::link_down(&peer, reason),
            Event::ShutOut(member) => event_log::shut_out(&member),
            Event::Mismatch(text) => self.mismatch_warnings.warn(now(), &text),
            Event::AddressConflict(conflict) => self.conflicts.handle_address_conflict(now(), conflict),
            Event::ConflictBetweenOthers([neighbor, refused]) => {
                self.conflicts.handle_conflict_between_others(now(), &neighbor, &refused);
            }
            Event::Invited(member) => self.records.handle_invited(member, self.config.settings()),
            Event::Revoked(revocation) => self.records.log_revocation(&revocation, &self.node),
            Event::Rotation(milestone) => self.handle_milestone(milestone),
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

    fn handle_milestone(&mut self, milestone: Milestone) {
        match milestone {
            Milestone::Moved(secret) => {
                let mesh = &self.node.identity().mesh;
                let generation = format!("generation {}, {}", mesh.generation(), mesh.fingerprint());
                info!("the mesh has moved to a new secret, and this node with it: {generation}");
                if let Some(credential) = self.config.follow_rotation(self.node.identity(), secret) {
                    self.records.move_to(credential);
                }
                self.records.follow(self.node.rotations().current(), self.config.settings());
            }
            Milestone::KeysChanged => {
                if let Some(discovery) = &mut self.peers.discovery {
                    discovery.set_generations(self.node.generations());
                }
            }
            Milestone::Complete => {
                self.records.find_readmitted(&self.node);
                self.records.follow(self.node.rotations().current(), self.config.settings());
            }
            Milestone::LeftOut => {
                error!("the mesh has moved to a new secret without this node; ask for a new invitation")
            }
        }
    }

    fn handle_question(&mut self, question: Question, asker: Asker) {
        let reply = match question {
            Question::Status => Ok(json!(self.answers().status())),
            Question::Neighbors => Ok(json!(self.answers().neighbors())),
            Question::Routes => Ok(json!(self.answers().routes())),
            Question::Topology => Ok(json!(self.answers().topology())),
            Question::Doctor => {
                self.count_strangers();
                Ok(json!(self.answers().findings()))
            }
            Question::Members => {
                self.records.observe(&self.node);
                Ok(json!(self.records.known_members(&self.node).list()))
            }
            Question::Find(text) => {
                self.records.known_members(&self.node).find(&text).map(|(_, named)| json!(named))
            }
            Question::Set(changes) => reply_from(self.set(&changes)),
            Question::Remember => reply_from(self.remember()),
            Question::Stop => {
                self.is_told_to_stop = true;
                Ok(json!(null))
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
            Question::Revoke(target) => reply_from(members::revoke(
                &target,
                self.config.settings(),
                &mut self.node,
                &mut self.records,
            )),
            Question::Apply(revocations) => {
                reply_from(members::apply_revocations(&revocations, &mut self.node, &mut self.records))
            }
            Question::Rotate(request) => {
                self.records.observe(&self.node);
                reply_from(members::rotate(&request, self.config.settings(), &mut self.node, &self.records))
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
            strangers: self.strangers.recent_count(now()),
            log: self.launch.log.as_deref(),
        }
    }

    /// Sends an inquiry for `ping` or `trace`, and returns its number.
    fn begin_inquiry(&mut self, to: IpAddr, about: Option<IpAddr>) -> Reply<u32> {
        let members = self.records.known_members(&self.node);
        let find = |address: IpAddr| members.find(&address.to_string()).map(|(id, _)| id);
        let to = find(to)?;
        let about = about.map(find).transpose()?;
        self.node.inquire(now(), to, about).ok_or_else(|| "too many pings are under way".into())
    }

    fn reload(&mut self) {
        self.host.service_manager.notify_reloading();
        match self.change_settings(&[]) {
            Ok(Changed { needs_restart, .. }) => {
                info!("reloaded the settings");
                if !needs_restart.is_empty() {
                    warn!(
                        "these have changed too, and take effect at the next start: {}",
                        needs_restart.join(", ")
                    );
                }
            }
            Err(fault) => error!("keeping the old settings: {fault:#}"),
        }
        self.host.service_manager.notify_ready();
    }

    fn set(&mut self, changes: &[Change]) -> Result<SetOutcome> {
        let unsigned = members::releases::lock_out_warning(&self.node);
        let mut changed = match self.change_settings(changes) {
            Err(error) if error.is::<ConfigError>() => return Ok(SetOutcome::Invalid(error.to_string())),
            outcome => outcome?,
        };
        changed.warnings.extend(unsigned.filter(|_| self.config.settings().node.overlay.requires_signatures));
        if !changes.is_empty() {
            info!("changed {}", Vec::from_iter(changed.values.keys().cloned()).join(", "));
        }
        Ok(SetOutcome::Changed(changed))
    }

    fn remember(&self) -> Result<Kept> {
        let file = self.config.sources().file.as_ref().map(std::path::absolute).transpose()?;
        let undo = self.config.remember(self.records.state())?;
        Ok(Kept { keys: undo.into_iter().map(|change| change.key).collect(), file })
    }

    /// Reads the settings again with `changes`, and puts in force all that a running node can. After an
    /// error, nothing has changed.
    fn change_settings(&mut self, changes: &[Change]) -> Result<Changed> {
        let reconfiguration = Reconfiguration {
            config: &mut self.config,
            sockets: &mut self.sockets,
            datapath: &self.datapath,
            installation: &self.host.installation,
            records: &self.records,
            is_bridge: self.bridge.is_some(),
        };
        let (changed, new_identity) = reconfiguration.run(changes)?;
        match new_identity {
            Some(identity) => self.replace_node(identity),
            None => self.apply_settings(),
        }
        Ok(changed)
    }

    /// Gives the node and the other parts the settings that can change while it runs.
    fn apply_settings(&mut self) {
        self.server.set_readers(self.config.settings().readers);
        self.datapath.shared().installs_routes.store(self.config.settings().install_routes, Relaxed);
        self.publish_names();
        self.host.uplink.configure(&self.config.settings().announce);
        self.node.set_rules(now(), self.config.firewall_rules());
        self.announce_prefixes();
        self.node.set_gateway_policy(now(), self.config.settings().node.gateways.clone());
        self.announce_bridged();
        self.host.groups.configure(self.datapath.tun_name().filter(|_| self.config.settings().multicast));
        self.node.set_groups(now(), self.host.groups.joined());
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
        let settings = self.config.settings();
        let status = self.node.status();
        // A member may have been found on the LAN, or at a remembered endpoint.
        let resolution =
            if status.exit().is_some() { Resolution::Done } else { self.peers.configured.resolution() };
        let subnets = if settings.install_routes { status.subnets().collect() } else { Vec::new() };
        self.host.installation.set_routes(settings, resolution, subnets);
    }

    /// Tells the host and the node's own DNS server which names there are.
    fn publish_names(&mut self) {
        let settings = self.config.settings();
        let members = self.records.known_members(&self.node);
        let has_names = settings.names != NameService::Off;
        let names = (has_names || settings.all_traffic).then(|| Names::of(&self.node.table().book, members));
        self.host.installation.update(|wanted| {
            wanted.dns_server = self.sockets.host_dns;
            wanted.name_service = settings.names;
            wanted.members = names
                .as_ref()
                .filter(|_| has_names)
                .map(|names| names.for_hosts_file(settings))
                .unwrap_or_default();
        });
        self.datapath
            .shared()
            .switch
            .set_host_names(names.map(|names| names.for_dns(settings)).unwrap_or_default());
    }

    /// Moves to the next automatic addresses, by replacing the node with one that has them.
    fn move_addresses(&mut self) -> Result<()> {
        let moves = self.records.count_move()?;
        self.records.store(&self.node);
        let identity = members::moved_identity(self.config.settings(), self.records.state(), moves)?;
        if self.datapath.tun_name().is_some() {
            self.host.installation.move_to(&identity.certificate.claims.addresses)?;
        }
        self.replace_node(identity);
        Ok(())
    }

    /// Says goodbye, and goes on with a new control plane that has `identity` and the settings in force.
    fn replace_node(&mut self, identity: Identity) {
        let own = identity.certificate.clone();
        self.node.stop();
        self.drain_node();

        let moved_at = now();
        let counters = self.datapath.shared().counters.clone();
        let settings = self.config.settings().node.clone();
        let node = Node::new(moved_at, identity, settings, Entropy::Fresh(random), counters);
        let old_node = std::mem::replace(&mut self.node, node);
        self.node.take_over_from(moved_at, &old_node);
        self.datapath.shared().switch.set_own(own.clone());
        if let Some(discovery) = &mut self.peers.discovery {
            discovery.set_id(own.id);
        }
        self.handle_network_change();
        self.apply_settings();
        info!("{} is now {}", own.name(), members::shown_addresses(&own));
    }
}
