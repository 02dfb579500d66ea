//! One node's control plane. It runs OLSR over the overlay's links, and publishes the routes,
//! keys and addresses that result as a forwarding [`Table`].

mod book;
mod conflicts;
mod describe;
pub mod directory;
mod gateways;
mod inquiry;
mod mesher;
mod publish;
mod reach;
pub mod status;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use ipnetwork::IpNetwork;

pub use self::conflicts::AddressConflict;
use self::directory::Directory;
use self::gateways::GatewayChoice;
pub use self::gateways::{Exit, GatewayPolicy, is_default_route};
pub use self::inquiry::Answer;
use self::inquiry::Inquiries;
use self::mesher::Mesher;
pub use self::mesher::Remembered;
use self::publish::{Pace, Stale};
use self::usage::Usage;
use crate::forward::firewall::Rule;
use crate::forward::{Report, Table};
use crate::olsr::{self, Router, Routes};
use crate::overlay::{self, Counters, DropReason, Endpoint, Overlay, Target, Via};
use crate::time::Time;
use crate::trust::{BootId, Certificate, Entropy, Identity, NodeId, Revocation};

/// That one node announces, and again that it bridges.
pub const MAX_PREFIXES: usize = 16_384;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub routing: olsr::Settings,
    pub overlay: overlay::Settings,
    pub gateways: GatewayPolicy,
}

pub enum Event {
    LinkUp(Arc<Certificate>, Endpoint),
    LinkMoved(Arc<Certificate>, Endpoint),
    LinkDown(Arc<Certificate>, overlay::LinkDownReason),
    AddressConflict(AddressConflict),
    /// Two others have one address. The first is our neighbour, and the second was refused.
    ConflictBetweenOthers([Arc<Certificate>; 2]),
    /// An invited member has been heard of.
    Invited(Arc<Certificate>),
    Revoked(Revocation),
    /// To the inquiry of that number; none if it was lost.
    Answer(u32, Option<Answer>),
    /// A member routes in a way that does not work with ours. This says how.
    Mismatch(String),
    /// A packet sent or received, for whoever is capturing. `to` is absent for a broadcast.
    Olsr {
        from: IpAddr,
        to: Option<IpAddr>,
        packet: Vec<u8>,
    },
}

pub struct Datagram {
    pub to: Endpoint,
    pub frame: Vec<u8>,
    /// It is only to open our own NAT, and should go no further than two hops.
    pub is_nat_opener: bool,
}

pub struct Node {
    identity: Identity,
    counters: Arc<Counters>,
    router: Router,
    overlay: Overlay,
    directory: Directory,
    peers: Vec<Target>,
    direct_paths: bool,
    mesher: Mesher,
    /// Members that have just lost their routes, and until when packets wait for them.
    lost: BTreeMap<NodeId, Time>,
    gateways: GatewayChoice,
    announced: Vec<IpNetwork>,
    bridged: Vec<IpNetwork>,
    rules: Option<Arc<[Rule]>>,
    /// The last run that a conflict was reported with.
    last_rival: Option<BootId>,
    routes: Routes,
    usage: Usage,
    inquiries: Inquiries,
    stale: Stale,
    pace: Pace,
    table: Arc<Table>,
    /// The generation that `poll_table` last returned.
    published: u64,
    /// How many of the router's refusals are in the counters.
    refusals_counted: u64,
    events: VecDeque<Event>,
}

impl Node {
    pub fn new(
        now: Time,
        identity: Identity,
        settings: Settings,
        seed: [u8; 32],
        counters: Arc<Counters>,
    ) -> Self {
        let mut entropy = Entropy::new(seed);
        let (own, direct_paths) = (identity.certificate.clone(), settings.overlay.direct_paths);
        let routing = olsr::Settings { has_link_layer: true, ..settings.routing };
        let mut router =
            Router::new(now, own.id.address(), &[], routing, u64::from_be_bytes(entropy.array()));
        let overlay = Overlay::new(identity.clone(), settings.overlay, entropy, counters.clone());
        router.set_node_info(now, directory::node_info(overlay.address_claim(), &[], router.settings()));
        let id = own.id;
        Self {
            identity,
            counters,
            router,
            overlay,
            directory: Directory::default(),
            peers: Vec::new(),
            direct_paths,
            mesher: Mesher::new(id),
            lost: BTreeMap::new(),
            gateways: GatewayChoice::new(id, settings.gateways),
            announced: Vec::new(),
            bridged: Vec::new(),
            rules: None,
            last_rival: None,
            routes: Routes::default(),
            usage: Usage::new(),
            inquiries: Inquiries::new(),
            stale: Stale::default(),
            pace: Pace::default(),
            table: Arc::new(Table::empty(own)),
            published: 0,
            refusals_counted: 0,
            events: VecDeque::new(),
        }
    }

    /// Sets the prefixes that this node is a gateway to.
    pub fn set_announced(&mut self, now: Time, prefixes: Vec<IpNetwork>) {
        self.router.set_networks(now, &prefixes);
        self.announced = prefixes;
        self.stale.book = true;
        self.settle(now);
    }

    /// Sets what this node can reach in the plain network. It offers as much as it is granted and accepts.
    pub fn set_bridged(&mut self, now: Time, networks: &[IpNetwork]) {
        let is_offered = |&network: &IpNetwork| {
            self.own().may_announce(network) && self.gateways.policy.accepts_plain(network)
        };
        let offered: Vec<_> = networks.iter().copied().filter(is_offered).take(MAX_PREFIXES).collect();
        if offered != self.bridged {
            self.router.set_bridged(now, &offered);
            (self.bridged, self.stale.book) = (offered, true);
            self.settle(now);
        }
    }

    pub fn set_gateway_policy(&mut self, now: Time, policy: GatewayPolicy) {
        self.gateways.policy = policy;
        self.stale.book = true;
        self.settle(now);
    }

    /// Takes over from the node that this process ran under other addresses.
    pub fn take_over_from(&mut self, now: Time, before: &Self) {
        self.table = Arc::new(Table {
            generation: before.table.generation + 1,
            ..Table::empty(self.identity.certificate.clone())
        });
        self.recall(now, before.remembered());
        self.set_rules(now, before.rules.clone());
        let outcome = self.revoke(now, before.revocations().cloned().collect());
        self.counters.count_failure(outcome);
    }

    pub fn set_rules(&mut self, now: Time, rules: Option<Arc<[Rule]>>) {
        self.rules = rules;
        self.stale.book = true;
        self.settle(now);
    }

    /// Fails if there are too many.
    pub fn revoke(&mut self, now: Time, revocations: Vec<Revocation>) -> Result<(), DropReason> {
        let outcome = self.overlay.revoke(now, revocations);
        self.settle(now);
        outcome
    }

    pub fn revocations(&self) -> impl ExactSizeIterator<Item = &Revocation> {
        self.overlay.revocations()
    }

    pub fn is_revoked(&self, member: &Certificate) -> bool {
        self.overlay.is_revoked(member)
    }

    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::Handshake { via, frame } => {
                self.counters.count_failure(self.overlay.handle_handshake(now, via, &frame))
            }
            Report::Control { session, via, payload } => {
                self.counters.count_failure(self.overlay.handle_control(now, &session, via, &payload))
            }
            Report::KeysNeeded(id) => self.overlay.request_keys(now, id),
            Report::RouteNeeded(id) => self.router.request_route(id.address()),
            Report::Traffic(id) => self.overlay.handle_traffic(now, id),
            Report::Unreachable(remote) => self.overlay.handle_send_error(now, remote),
        }
        self.settle(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.mesher.deadline <= now {
            self.review_links(now);
        }
        if self.overlay.poll_timeout() <= now {
            self.overlay.handle_timeout(now);
        }
        if self.usage.deadline <= now {
            self.usage.report(now, &mut self.router);
        }
        if self.router.poll_timeout() <= now {
            self.router.handle_timeout(now);
        }
        self.settle(now);
    }

    /// Draws out all that the mesh currently says, for a capture to show.
    pub fn begin_capture(&mut self, now: Time) {
        self.router.request_every_bulletin(now);
        self.settle(now);
    }

    /// Tells the neighbours, so that they route around this node at once.
    pub fn stop(&mut self) {
        self.overlay.say_goodbye();
    }

    pub fn poll_timeout(&self) -> Time {
        self.router
            .poll_timeout()
            .min(self.overlay.poll_timeout())
            .min(self.table_deadline())
            .min(self.mesher.deadline)
            .min(self.usage.deadline)
            .min(self.inquiries.deadline())
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// A new table. Put it to use before sending what `poll_transmit` gives, whose answers need it.
    pub fn poll_table(&mut self) -> Option<Arc<Table>> {
        (std::mem::replace(&mut self.published, self.table.generation) != self.published)
            .then(|| self.table.clone())
    }

    pub fn poll_transmit(&mut self) -> Option<Datagram> {
        loop {
            let overlay::Transmit { via, frame, is_nat_opener } = self.overlay.poll_transmit()?;
            match via {
                Via::Direct(to) => return Some(Datagram { to, frame, is_nat_opener }),
                Via::Relayed(destination) => match self.table.wrap_control(destination, &frame) {
                    Ok((to, frame)) => return Some(Datagram { to, frame, is_nat_opener }),
                    Err(reason) => {
                        // The handshake sends it again.
                        self.router.request_route(destination.address());
                        self.counters.count(reason);
                    }
                },
            }
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Passes on what the overlay and the router have for each other.
    fn settle(&mut self, now: Time) {
        let own = self.identity.certificate.id.address();
        while let Some(event) = self.overlay.poll_event() {
            let event = match event {
                overlay::Event::LinkUp(peer, remote) => {
                    self.router.handle_link_up(now, own, peer.id.address());
                    self.mesher.review_soon(now);
                    Event::LinkUp(peer, remote)
                }
                overlay::Event::LinkMoved(peer, endpoint) => Event::LinkMoved(peer, endpoint),
                overlay::Event::LinkCost(peer, cost) => {
                    self.router.set_link_cost(now, peer.address(), cost);
                    continue;
                }
                overlay::Event::LinkDown(peer, loss) => {
                    self.router.handle_link_down(now, own, peer.id.address());
                    self.mesher.review_soon(now);
                    Event::LinkDown(peer, loss)
                }
                overlay::Event::Olsr(peer, packet) => {
                    let outcome = self.router.handle_packet(now, own, peer.address(), &packet);
                    self.counters.count_failure(outcome.map_err(DropReason::from));
                    Event::Olsr { from: peer.address(), to: Some(own), packet }
                }
                overlay::Event::ConflictingClaim(address_claim) => {
                    self.consider_rival(&address_claim, true);
                    continue;
                }
                overlay::Event::Inquiry(from, payload) => {
                    let outcome = self.handle_inquiry(now, from, &payload);
                    self.counters.count_failure(outcome.map_err(DropReason::from));
                    continue;
                }
                overlay::Event::ConflictBetweenOthers(twins) => Event::ConflictBetweenOthers(twins),
                overlay::Event::Revoked(revocation) => {
                    let known = self.directory.members().map(|member| member.certificate());
                    known.filter(|it| it.key == revocation.key).for_each(|it| self.mesher.forget(now, it.id));
                    self.stale.directory = true;
                    Event::Revoked(revocation)
                }
            };
            self.events.push_back(event);
            self.check_echo();
        }
        while let Some(olsr::Transmit { to, packet, .. }) = self.router.poll_transmit() {
            self.overlay.send_olsr(to.and_then(NodeId::from_address), &packet);
            self.events.push_back(Event::Olsr { from: own, to, packet });
        }
        let refused = self.router.refused();
        self.counters
            .add(DropReason::OverLimit, refused - std::mem::replace(&mut self.refusals_counted, refused));
        self.refresh_table(now);
        if std::mem::take(&mut self.stale.node_info) {
            self.publish_node_info(now);
        }
        self.pursue_inquiries(now);
        // A shortcut may have become a link.
        if self.overlay.has_event() {
            self.settle(now);
        }
    }
}
