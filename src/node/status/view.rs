//! A read-only view of a node, which answers the questions of `tunhop status` and the other commands.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnetwork::IpNetwork;

use super::types::{
    Echo, LinkTransport, Member, MemberPath, MulticastStatus, Named, Neighbor, NeighborPath, Route, Topology,
};
use super::units::{milliseconds, round_to_thousandths, shown_cost};
use super::{echo, multicast, topology};
use crate::forward::{Path, Table};
use crate::node::gateways::{Exit, is_default_route};
use crate::node::inquiry::Answer;
use crate::node::members::{Directory, ShutOut};
use crate::node::multicast::{MeshView, Multicast, Obstruction};
use crate::node::table::{BookBuilder, Roster, RoutingTable};
use crate::olsr::{Metric, Router};
use crate::overlay::{HOP_COST, LinkPath, Nat, Overlay, PunchingFailure, Traffic};
use crate::trust::{AddressClaim, Capability, Certificate, MESH_DOMAIN_SUFFIX, NodeId, WallClock};

/// At most this many of the bootstrap endpoints are this node's own, which leaves room for other members.
const MAX_OWN_BOOTSTRAP_ENDPOINTS: usize = 3;

/// Answers questions about a node and its mesh, as they are at this moment.
#[derive(Clone, Copy)]
pub struct Status<'a> {
    router: &'a Router,
    overlay: &'a Overlay,
    directory: &'a Directory,
    routes: &'a RoutingTable,
    book_builder: &'a BookBuilder,
    multicast: &'a Multicast,
    table: &'a Table,
}

impl<'a> Status<'a> {
    pub fn new(
        router: &'a Router,
        overlay: &'a Overlay,
        directory: &'a Directory,
        routes: &'a RoutingTable,
        book_builder: &'a BookBuilder,
        multicast: &'a Multicast,
        table: &'a Table,
    ) -> Self {
        Self { router, overlay, directory, routes, book_builder, multicast, table }
    }

    /// Returns how many other members there are routes to, or may be on demand.
    pub fn reachable_count(self) -> usize {
        self.roster().reachable().count()
    }

    /// Returns this node, and every member that the mesh still tells of.
    pub fn known_members(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        self.roster().known()
    }

    /// Describes the holder of a certificate, which may be away, revoked or replaced by another.
    pub fn describe(self, member: &Certificate) -> Member {
        let revoked = self.overlay.is_revoked(member);
        let claim =
            self.roster().address_claim(member.id).filter(|claim| claim.certificate.key == member.key);
        let is_current = !revoked && claim.is_some();
        let path = if is_current { self.table.path(member.id).ok() } else { None };
        let peer = self.overlay.peer(member.id).filter(|_| is_current);
        let reached_by = match path {
            _ if !is_current => MemberPath::None,
            _ if member.id == self.own().id => MemberPath::Own,
            Some(path) if path.is_direct() => MemberPath::Direct,
            Some(_) => MemberPath::Relayed,
            None if self.routes.is_on_demand() => MemberPath::OnDemand,
            None => MemberPath::None,
        };
        Member {
            name: member.name().to_string(),
            key: Some(member.key.to_string()),
            addresses: member.claims.addresses.clone(),
            groups: member.claims.groups.iter().map(|group| group.0.to_string()).collect(),
            grants: member.claims.grants.clone(),
            exact_default_routes: member.claims.has_exact_default_routes,
            invited: member.is_invited(),
            revoked,
            expires: member.claims.expires,
            expired: member.has_expired(self.clock()),
            shut_out: self.shut_out().contains(member),
            behind: claim.is_some_and(|claim| self.is_behind(claim)),
            version: claim.map(|claim| claim.version.to_string()),
            name_taken: is_current && self.table.book.name_conflict_losers.contains(&member.id),
            reachable: reached_by != MemberPath::None,
            path: reached_by,
            via: path.map(|path| path.next_hop.terms.peer.name().to_string()),
            hops: path.map(|path| path.hops),
            rtt_ms: path.and_then(|path| self.round_trip_ms(member.id, path)),
            cipher: peer.map(|peer| peer.session.terms.cipher().name().into()),
            ..Member::default()
        }
    }

    /// A neighbour's claim is that of its last handshake, so its node info may show a rotation sooner.
    fn is_behind(self, claim: &AddressClaim) -> bool {
        let mesh = &self.overlay.identity().mesh;
        let flooded = self.directory.get(claim.certificate.id).map(|info| &info.address_claim);
        !claim.is_of(mesh)
            && !flooded.is_some_and(|flooded| flooded.boot == claim.boot && flooded.is_of(mesh))
    }

    pub fn multicast(self) -> MulticastStatus {
        multicast::describe(self.multicast, self.mesh_view(), self.roster())
    }

    /// Tells whether members that know no multicast keep this node from others that take part.
    pub fn multicast_obstruction(self) -> Option<Obstruction> {
        self.mesh_view().obstruction()
    }

    /// Returns the certificate of a member, if it is known.
    pub fn certificate(self, id: NodeId) -> Option<&'a Arc<Certificate>> {
        self.roster().certificate(id)
    }

    fn mesh_view(self) -> MeshView<'a> {
        let Self { router, overlay, directory, routes, .. } = self;
        MeshView { router, overlay, directory, routes }
    }

    /// Returns the date by which the node judges certificates.
    pub fn clock(self) -> WallClock {
        self.overlay.clock()
    }

    /// Returns the claims of the reachable members that lack `capability`.
    pub fn members_without(self, capability: Capability) -> impl Iterator<Item = &'a Arc<AddressClaim>> {
        let claims =
            self.roster().reachable_ids().into_iter().filter_map(move |id| self.roster().address_claim(id));
        claims.filter(move |claim| !claim.capabilities.has(capability))
    }

    /// Returns the members that have been refused because they cannot sign their routing messages.
    pub fn shut_out(self) -> &'a ShutOut {
        &self.directory.shut_out
    }

    /// A route's cost is its round trip, with a fixed cost for each hop and a penalty for any loss.
    fn round_trip_ms(self, member: NodeId, path: &Path) -> Option<f64> {
        if path.is_direct() {
            return Some(milliseconds(self.overlay.link(member)?.quality().rtt()));
        }
        let cost = self.routes.cost(member).filter(|_| self.metric() == Metric::Quality)?;
        Some(milliseconds(Duration::from_micros(cost).saturating_sub(HOP_COST * path.hops.into())))
    }

    /// Returns the prefixes that each member announces and has the right to, whether or not this node uses
    /// them.
    pub fn offers(self) -> BTreeMap<NodeId, Vec<IpNetwork>> {
        let mut offers = BTreeMap::from([(self.own().id, self.book_builder.announced().to_vec())]);
        let routes = self.routes.olsr_routes();
        for (prefix, gateways) in self.router.gateways(routes).into_iter().chain(self.router.bridges(routes))
        {
            let is_granted = |&id: &NodeId| {
                self.roster().certificate(id).is_some_and(|gateway| gateway.may_announce(prefix))
            };
            for id in gateways.into_iter().filter_map(NodeId::from_address).filter(is_granted) {
                offers.entry(id).or_default().push(prefix);
            }
        }
        offers
    }

    /// Returns the member that has the name or address in `text`, or else the gateway to that address.
    pub fn find(self, text: &str) -> Option<NodeId> {
        let lower_case = text.trim_end_matches('.').to_ascii_lowercase();
        let name = lower_case.strip_suffix(MESH_DOMAIN_SUFFIX).unwrap_or(&lower_case);
        if let Some(holder) = self.table.book.names.get(name) {
            return Some(holder.id);
        }
        let address = text.parse::<IpAddr>().ok();
        for member in self.known_members() {
            if member.name().is(name) || member.addresses().any(|its| Some(its) == address) {
                return Some(member.id);
            }
        }
        self.table.book.destination(address?).ok()
    }

    /// Returns a member's name and address.
    pub fn named(self, id: NodeId) -> Named {
        echo::named(id, self.roster())
    }

    /// Returns the other members that have this node's key and that there is a route to.
    pub fn clones(self) -> impl Iterator<Item = &'a Arc<Certificate>> {
        let reachable = self.roster().reachable();
        reachable.filter(move |member| member.key == self.own().key && self.routes.cost(member.id).is_some())
    }

    /// Returns the member that has the better right to this node's name, if there is one.
    pub fn name_conflict_winner(self) -> Option<&'a Arc<Certificate>> {
        let own_name = self.own().name().as_str().to_ascii_lowercase();
        self.table.book.names.get(&own_name).filter(|holder| holder.id != self.own().id)
    }

    /// Returns a warning for each member whose routing does not work with this node's.
    pub fn mismatches(self) -> impl Iterator<Item = String> {
        self.directory.members().filter_map(move |info| info.mismatch(self.router.settings()))
    }

    /// Returns the name of this node's clusterhead, in the cluster mode.
    pub fn clusterhead(self) -> Option<String> {
        let head = NodeId::from_address(self.router.clusterhead()?)?;
        Some(self.roster().name(head))
    }

    /// Returns the member whose default route this node uses.
    pub fn exit(self) -> Option<&'a Certificate> {
        self.roster().certificate(self.book_builder.gateways().exit()?).map(Arc::as_ref)
    }

    /// Returns why there is no exit, if there is none.
    pub fn exit_problem(self) -> Option<String> {
        if self.exit().is_some() {
            return None;
        }
        let policy = self.book_builder.gateways().policy();
        let is_refused_default = |network| is_default_route(network) && !policy.accepts_plain(network);
        Some(match &policy.exit {
            Exit::None => "`gateways.exit` is none".into(),
            _ if self.router.bridges(self.routes.olsr_routes()).into_keys().any(is_refused_default) => {
                "a bridge has a default route, which `gateways.accept_plain` refuses".into()
            }
            Exit::Auto => "no reachable member announces a default route".into(),
            Exit::Named(name) if self.roster().reachable().any(|member| member.name().is(name.as_str())) => {
                format!("{name} announces no default route")
            }
            Exit::Named(name) => format!("{name} is not reachable"),
        })
    }

    /// Returns the prefixes, other than default routes, that lead to other members or into the plain network.
    pub fn subnets(self) -> impl Iterator<Item = IpNetwork> {
        let chosen = self.book_builder.gateways().chosen();
        chosen
            .filter(move |&(network, gateway)| {
                gateway != self.own().id || self.table.book.bridges(network.ip())
            })
            .map(|(network, _)| network)
            .filter(|&network| !is_default_route(network))
    }

    /// Returns the links that are up, including shortcuts.
    pub fn neighbors(self) -> Vec<Neighbor> {
        let mut neighbors = Vec::new();
        for peer in self.overlay.peers() {
            let Some(link) = peer.link.as_ref().filter(|link| link.is_up()) else { continue };
            let certificate = peer.certificate();
            let olsr = self.router.neighbor(certificate.id.address());
            neighbors.push(Neighbor {
                name: certificate.name().to_string(),
                address: certificate.shown_address(),
                endpoint: link.endpoint().remote,
                symmetric: olsr.symmetric,
                mpr: olsr.mpr,
                mpr_selector: olsr.mpr_selector,
                rtt_ms: milliseconds(link.quality().rtt()),
                loss: round_to_thousandths(link.quality().loss()),
                cost: shown_cost(self.metric(), link.quality().cost().into(), 1),
                advertised: link.announced.is_some(),
                transport: transport_of(link.path()),
                mtu: link.path().mtu(),
                cipher: peer.session.terms.cipher().name().into(),
                handshakes: peer.handshakes,
                sent_bytes: peer.traffic().sent,
                received_bytes: peer.traffic().received,
                paths: link.paths().filter(|path| path.liveness.is_up()).map(describe_path).collect(),
            });
        }
        neighbors
    }

    /// Returns the routes to the members' addresses and to the gateways' prefixes, sorted by destination.
    pub fn routes(self) -> Vec<Route> {
        let mut routes = Vec::new();
        for member in self.roster().reachable() {
            routes.extend(member.addresses().filter_map(|address| self.route(address.into(), member.id)));
        }
        for (network, gateway) in self.book_builder.gateways().chosen() {
            routes.extend(self.route(network, gateway));
        }
        routes.sort_by_key(|route| route.destination);
        routes
    }

    /// Describes the route to `destination`, which `member` has or is the gateway to.
    fn route(self, destination: IpNetwork, member: NodeId) -> Option<Route> {
        let path = self.table.path(member).ok()?;
        let cost = self.routes.shortcut_cost(self.overlay, member).or(self.routes.cost(member))?;
        let next_hop = &path.next_hop.terms.peer;
        Some(Route {
            destination,
            next_hop: next_hop.shown_address(),
            hops: path.hops,
            cost: shown_cost(self.metric(), cost, path.hops),
            node: self.roster().certificate(member)?.name().to_string(),
            next_hop_name: next_hop.name().to_string(),
        })
    }

    /// Returns the graph of the mesh, as far as this node knows it.
    pub fn topology(self) -> Topology {
        let mut gateways = BTreeSet::new();
        for (_, of_prefix) in self.table.book.remote.iter() {
            gateways.extend(&of_prefix.all);
        }
        if !self.book_builder.announced().is_empty() {
            gateways.insert(self.own().id);
        }
        topology::topology(self.roster(), self.router, &gateways)
    }

    /// Puts the answer to an inquiry into words.
    pub fn echo(self, answer: Answer) -> Echo {
        echo::echo(answer, self.roster(), self.metric())
    }

    /// Returns the bytes sent and received on all links since the node started.
    pub fn traffic(self) -> Traffic {
        self.overlay.traffic()
    }

    /// Returns where a new member might find the mesh: first at this node, and then at others in case it is
    /// away.
    pub fn bootstrap_endpoints(self) -> impl Iterator<Item = SocketAddr> {
        let own = self.overlay.dialable_endpoints().into_iter().take(MAX_OWN_BOOTSTRAP_ENDPOINTS);
        let udp_links = self.overlay.links().filter(|(_, link)| link.is_up() && !link.endpoint().is_tcp);
        let of_neighbors = udp_links.map(|(_, link)| link.endpoint().remote);
        let published = self.directory.members().filter_map(|info| info.endpoints.first().copied());
        own.chain(of_neighbors).chain(published)
    }

    /// Returns the NAT that neighbours see this node behind, if any does.
    pub fn nat(self) -> Option<Nat> {
        self.overlay.nat()
    }

    /// Returns whether any neighbour has said where it sees this node by UDP.
    pub fn has_been_seen(self) -> bool {
        self.overlay.has_been_seen()
    }

    /// Returns the members toward which hole punching has failed, and that still have no direct path.
    pub fn punching_failures(self) -> impl Iterator<Item = (&'a Certificate, PunchingFailure)> {
        let relayed = self.overlay.peers().filter(|peer| peer.working_link().is_none());
        relayed.filter_map(|peer| Some((peer.certificate().as_ref(), peer.hole_punching.last_failure()?)))
    }

    fn roster(self) -> Roster<'a> {
        Roster::new(self.overlay, self.directory, self.routes)
    }

    fn own(self) -> &'a Certificate {
        self.roster().own()
    }

    fn metric(self) -> Metric {
        self.router.settings().metric
    }
}

fn transport_of(path: &LinkPath) -> LinkTransport {
    if path.endpoint.is_tcp { LinkTransport::Tcp } else { LinkTransport::Udp }
}

fn describe_path(path: &LinkPath) -> NeighborPath {
    NeighborPath {
        endpoint: path.endpoint.remote,
        local: path.endpoint.local,
        transport: transport_of(path),
        rtt_ms: milliseconds(path.quality.rtt()),
        loss: round_to_thousandths(path.quality.loss()),
    }
}
