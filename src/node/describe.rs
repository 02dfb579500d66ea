//! Fills the `report`s from a node's state.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnetwork::IpNetwork;

use super::inquiry::{Answer, Reason, Step};
use super::status::{
    Echo, Member, Named, Neighbor, NextHop, NodeProperties, Route, Topology, TopologyLink, TopologyNode,
};
use super::{Exit, Node, is_default_route};
use crate::olsr::Metric;
use crate::overlay::Traffic;
use crate::trust::{Certificate, NodeId};

impl Node {
    pub fn own(&self) -> &Certificate {
        &self.identity.certificate
    }

    /// How many other members there are routes to, or may be on demand.
    pub fn reachable_count(&self) -> usize {
        self.reachable().count()
    }

    /// The name of this node's clusterhead, in the cluster mode.
    pub fn clusterhead(&self) -> Option<String> {
        let head = NodeId::from_address(self.router.clusterhead()?)?;
        Some(self.certificate(head).map_or(head.to_string(), |head| head.name().to_string()))
    }

    /// Each member whose routing does not work with ours, with the reason.
    pub fn mismatches(&self) -> impl Iterator<Item = String> {
        self.directory.members().filter_map(|member| member.mismatch(self.router.settings()))
    }

    pub fn exit(&self) -> Option<&Certificate> {
        self.certificate(self.gateways.exit()?).map(|certificate| &**certificate)
    }

    /// Why there is no exit, if there is none.
    pub fn exit_problem(&self) -> Option<String> {
        if self.exit().is_some() {
            return None;
        }
        let is_refused_exit =
            |network| is_default_route(network) && !self.gateways.policy.accepts_plain(network);
        Some(match &self.gateways.policy.exit {
            Exit::None => "`gateways.exit` is none".into(),
            _ if self.router.bridges(&self.routes).into_keys().any(is_refused_exit) => {
                "a bridge has a default route, which `gateways.accept_plain` refuses".into()
            }
            Exit::Auto => "no reachable member announces a default route".into(),
            Exit::Named(name) if self.reachable().any(|member| member.name().is(name.as_str())) => {
                format!("{name} announces no default route")
            }
            Exit::Named(name) => format!("{name} is not reachable"),
        })
    }

    /// The prefixes, other than default routes, that lead to other members or into the plain network.
    pub fn subnets(&self) -> impl Iterator<Item = IpNetwork> {
        let remote = self.gateways.chosen.iter().filter(|(network, choice)| {
            choice.gateway != self.own().id || self.table.book.bridges(network.ip())
        });
        remote.map(|(&network, _)| network).filter(|&network| !is_default_route(network))
    }

    /// This node, and every member that the mesh still tells of.
    pub fn known_members(&self) -> impl Iterator<Item = &Arc<Certificate>> {
        let heard = self.directory.members().map(|member| member.certificate().id);
        let ids: BTreeSet<_> = heard.chain(self.reachable_ids()).chain([self.own().id]).collect();
        ids.into_iter().filter_map(|id| self.certificate(id))
    }

    pub fn describe(&self, member: &Certificate) -> Member {
        let revoked = self.is_revoked(member);
        let is_current =
            !revoked && self.certificate(member.id).is_some_and(|current| current.key == member.key);
        let path = self.table.path(member.id).ok().filter(|_| is_current);
        let way = match path {
            _ if is_current && member.id == self.own().id => "self",
            Some(path) if path.is_direct() => "direct",
            Some(_) => "relayed",
            None if is_current && self.router.is_reactive() => "on demand",
            None => "none",
        };
        Member {
            name: member.name().to_string(),
            addresses: member.claims.addresses.clone(),
            groups: member.claims.groups.iter().map(|group| group.0.to_string()).collect(),
            grants: member.claims.grants.clone(),
            invited: member.is_invited(),
            revoked,
            name_taken: is_current && self.table.book.name_conflict_losers.contains(&member.id),
            reachable: way != "none",
            path: way.into(),
            via: path.map(|path| path.hop.terms.peer.name().to_string()),
            hops: path.map(|path| path.hops),
        }
    }

    pub fn traffic(&self) -> Traffic {
        self.overlay.traffic()
    }

    /// The member that has a name or an address, or the gateway to that address.
    pub fn find(&self, text: &str) -> Option<NodeId> {
        let (book, name) = (&self.table.book, text.trim_end_matches('.').to_ascii_lowercase());
        let (name, address) = (
            name.strip_suffix(crate::trust::MESH_DOMAIN_SUFFIX).unwrap_or(&name),
            text.parse::<IpAddr>().ok(),
        );
        let is_meant = |member: &&Arc<Certificate>| {
            member.name().is(name) || member.addresses().any(|its| Some(its) == address)
        };
        let known = book.names.get(name).or_else(|| self.known_members().find(is_meant));
        known.map(|member| member.id).or_else(|| book.destination(address?).ok())
    }

    pub fn named(&self, id: NodeId) -> Named {
        let known = self.certificate(id).map(|member| (member.name().to_string(), member.shown_address()));
        let (name, address) = known.unwrap_or((id.to_string(), id.address()));
        Named { name, address }
    }

    pub fn echo(&self, Answer { rtt, step }: Answer) -> Echo {
        let next = |Step { next, is_tcp, hops, cost, reason }| {
            let cost_of = |cost: u64| match self.router.settings().metric {
                Metric::Hops => format!("{cost} hop{}", if cost == 1 { "" } else { "s" }),
                Metric::Quality => format!("a cost of {:.1}", self.shown_cost(cost, 0)),
            };
            let why = match reason {
                Reason::Best(None) => "the only way".into(),
                Reason::Best(Some((other, its))) if its == cost => {
                    format!("{}, the same as by {}", cost_of(cost), self.named(other).name)
                }
                Reason::Best(Some((other, its))) => {
                    format!("{}, against {} by {}", cost_of(cost), cost_of(its), self.named(other).name)
                }
                Reason::Shortcut => "a direct path, opened for this pair, that beats the route".into(),
                Reason::WithinCluster => "the best way within the cluster".into(),
                Reason::TowardHead(head) => {
                    format!("toward {}, which leads the destination's cluster", self.named(head).name)
                }
                Reason::OnDemand if hops == 1 => "it is a neighbour".into(),
                Reason::OnDemand => "the shortest way that the destination's reply came by".into(),
            };
            NextHop {
                node: self.named(next),
                transport: if is_tcp { "tcp" } else { "udp" }.into(),
                hops,
                why,
            }
        };
        Echo { rtt_ms: rtt.as_micros() as f64 / 1000.0, next: step.map(next) }
    }

    pub fn neighbors(&self) -> Vec<Neighbor> {
        let neighbors = self.overlay.peers().filter_map(|peer| {
            let (link, certificate) = (peer.link.as_ref().filter(|link| link.is_up())?, peer.certificate());
            let status = self.router.neighbor(certificate.id.address());
            Some(Neighbor {
                name: certificate.name().to_string(),
                address: certificate.shown_address(),
                endpoint: link.endpoint.remote,
                symmetric: status.symmetric,
                mpr: status.mpr,
                mpr_selector: status.mpr_selector,
                rtt_ms: link.quality.rtt().as_micros() as f64 / 1000.0,
                loss: (link.quality.loss() * 1000.0).round() / 1000.0,
                cost: self.shown_cost(link.quality.cost().into(), 1),
                advertised: link.announced.is_some(),
                transport: if link.endpoint.is_tcp { "tcp" } else { "udp" }.into(),
                mtu: link.mtu(),
                cipher: peer.session.terms.cipher.name().into(),
                handshakes: peer.handshakes,
                sent_bytes: peer.traffic().sent,
                received_bytes: peer.traffic().received,
            })
        });
        neighbors.collect()
    }

    pub fn routes(&self) -> Vec<Route> {
        let members =
            self.reachable().flat_map(|member| member.addresses().map(|address| (address.into(), member.id)));
        let prefixes = self.gateways.chosen.iter().map(|(&network, choice)| (network, choice.gateway));
        let route = |(destination, id): (IpNetwork, NodeId)| {
            let path = self.table.path(id).ok()?;
            Some(Route {
                destination,
                next_hop: path.hop.terms.peer.shown_address(),
                hops: path.hops,
                cost: self.shown_cost(
                    self.shortcut_cost(id).or(Some(self.routes.hosts.get(&id.address())?.cost))?,
                    path.hops,
                ),
                node: self.certificate(id)?.name().to_string(),
                next_hop_name: path.hop.terms.peer.name().to_string(),
            })
        };
        let mut routes: Vec<Route> = members.chain(prefixes).filter_map(route).collect();
        routes.sort_by_key(|route| route.destination);
        routes
    }

    /// In milliseconds, or in hops.
    fn shown_cost(&self, cost: u64, hops: u16) -> f64 {
        if self.router.settings().metric == Metric::Hops { hops.into() } else { cost as f64 / 1000.0 }
    }

    pub fn topology(&self) -> Topology {
        let members = || std::iter::once(&self.identity.certificate).chain(self.reachable());
        let shown: BTreeMap<_, _> =
            members().map(|member| (member.id.address(), member.shown_address())).collect();
        let own = (!self.announced.is_empty()).then_some(&self.own().id);
        let gateways: BTreeSet<_> =
            self.table.book.remote.iter().flat_map(|(_, gateways)| &gateways.all).chain(own).collect();
        let node = |member: &Certificate| TopologyNode {
            id: member.shown_address(),
            label: member.name().to_string(),
            local_addresses: member
                .addresses()
                .filter(|&address| address != member.shown_address())
                .collect(),
            properties: NodeProperties {
                mpr: self.router.is_anyones_mpr(member.id.address()),
                gateway: gateways.contains(&member.id),
                plain: false,
            },
        };
        let link = |((a, b), cost): (_, Option<u32>)| {
            Some(TopologyLink {
                source: *shown.get(&a)?,
                target: *shown.get(&b)?,
                cost: cost.map_or(1.0, |cost| self.shown_cost(cost.into(), 1)),
            })
        };
        Topology {
            r#type: "NetworkGraph".into(),
            protocol: "OLSR".into(),
            version: "1".into(),
            metric: self.router.settings().metric.name().into(),
            router_id: self.own().shown_address(),
            nodes: members().map(|member| node(member)).collect(),
            links: self.router.known_links().into_iter().filter_map(link).collect(),
        }
    }
}
