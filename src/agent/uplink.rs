//! Which of its prefixes a gateway can serve right now.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnetwork::IpNetwork;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::config::Announce;
use crate::node::is_default_route;
use crate::os::netlink::{Netlink, Route};
use crate::packet::Scope;
use crate::stack::HostPort;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Checks in a row that it takes to withdraw. One lost SYN must not move every member's connections.
const FAILURES_TO_WITHDRAW: u32 = 2;

pub struct Uplink {
    announce: Announce,
    /// The TUN's index: routes into the mesh are no uplink.
    tun: Option<u32>,
    checker: JoinSet<()>,
    health: watch::Receiver<bool>,
    /// The prefixes that have had a route of their own during this run.
    was_routed: BTreeSet<IpNetwork>,
    pub offered: Vec<IpNetwork>,
}

impl Uplink {
    pub fn new(tun: Option<u32>) -> Self {
        Self {
            announce: Announce::default(),
            tun,
            checker: JoinSet::new(),
            health: watch::channel(true).1,
            was_routed: BTreeSet::new(),
            offered: Vec::new(),
        }
    }

    pub fn configure(&mut self, announce: &Announce) {
        if announce.health_check != self.announce.health_check {
            let verdicts;
            (verdicts, self.health) =
                watch::channel(announce.health_check.is_none() || !self.offered.is_empty());
            self.checker = JoinSet::new();
            announce.health_check.clone().map(|target| self.checker.spawn(keep_checking(target, verdicts)));
        }
        self.announce = announce.clone();
        self.update(true);
    }

    /// The prefixes that are configured and not on offer.
    pub fn withdrawn(&self) -> Vec<IpNetwork> {
        let offered: BTreeSet<_> = self.offered.iter().collect();
        self.announce.prefixes.iter().filter(|prefix| !offered.contains(prefix)).copied().collect()
    }

    /// Returns when the health check's verdict has changed.
    pub async fn health_changed(&mut self) {
        if self.health.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Returns whether `offered` changed.
    pub fn update(&mut self, is_first: bool) -> bool {
        let is_healthy = *self.health.borrow();
        let offered =
            if is_healthy && !self.announce.prefixes.is_empty() { self.routed() } else { Vec::new() };
        let before = std::mem::replace(&mut self.offered, offered);
        let has_changed = before != self.offered;
        match self.withdrawn().as_slice() {
            [first, others @ ..] if is_healthy && (has_changed || is_first) => {
                let more =
                    if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
                warn!("not announcing {first}{more}: this host has no working route there");
            }
            [] if has_changed && !self.offered.is_empty() => {
                info!("announcing all {} of its prefixes", self.offered.len())
            }
            _ => {}
        }
        has_changed
    }

    /// The prefixes that the host has a way to. Where the routes cannot be read, all of them.
    fn routed(&mut self) -> Vec<IpNetwork> {
        let Ok(mut routes) = Netlink::open().and_then(|netlink| netlink.routes()) else {
            return self.announce.prefixes.clone();
        };
        routes.retain(|route| route.link.is_none() || route.link != self.tun);
        let is_offered = |&prefix: &IpNetwork| {
            if routes.iter().any(|route| is_own_route(route.destination, prefix)) {
                self.was_routed.insert(prefix);
            }
            leads_to(&routes, prefix, self.was_routed.contains(&prefix))
        };
        self.announce.prefixes.iter().copied().filter(is_offered).collect()
    }
}

/// Only a default route will do for a default route.
fn is_own_route(route: IpNetwork, prefix: IpNetwork) -> bool {
    (route.contains(prefix.ip()) || prefix.contains(route.ip()))
        && (is_default_route(route) || !is_default_route(prefix))
}

/// A prefix is withdrawn when it has lost its route. A subnet that never had one is taken on the user's word.
/// A host that never had a default route, as in a test network, is an exit only to public networks that it is on.
fn leads_to(routes: &[Route], prefix: IpNetwork, was_routed: bool) -> bool {
    let mut usable = routes.iter().filter(|route| route.is_usable).map(|route| route.destination);
    if was_routed {
        return usable.any(|route| is_own_route(route, prefix));
    }
    let internet: Scope = [(prefix, ())].into_iter().collect();
    !is_default_route(prefix) || usable.any(|route| internet.longest(route.ip()).is_some())
}

async fn keep_checking(target: HostPort, verdicts: watch::Sender<bool>) {
    let mut failures = 0;
    loop {
        let connect = timeout(CHECK_INTERVAL, TcpStream::connect((target.host.as_str(), target.port)));
        let (outcome, ()) = tokio::join!(
            async {
                let outcome = connect.await.unwrap_or_else(|elapsed| Err(elapsed.into())).map(drop);
                if outcome.is_ok() {
                    verdicts.send_if_modified(|is_healthy| !std::mem::replace(is_healthy, true));
                }
                outcome
            },
            sleep(CHECK_INTERVAL)
        );
        failures = if outcome.is_ok() { 0 } else { u32::saturating_add(failures, 1) };
        if let (Err(error), FAILURES_TO_WITHDRAW) = (outcome, failures) {
            warn!("announcing nothing: the health check of {target} fails ({error})");
            verdicts.send_replace(false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_withdrawn_when_it_has_lost_its_route() {
        let leads = |routes: &[&str], prefix: &str, was_routed| {
            let routes: Vec<_> = routes
                .iter()
                .map(|route| Route {
                    table: 0,
                    destination: route.parse().unwrap(),
                    link: None,
                    is_usable: true,
                })
                .collect();
            leads_to(&routes, prefix.parse().unwrap(), was_routed)
        };
        assert!(leads(&["0.0.0.0/0"], "0.0.0.0/0", true) && leads(&["203.0.113.0/24"], "0.0.0.0/0", false));
        assert!(
            !leads(&["203.0.113.0/24"], "0.0.0.0/0", true)
                && !leads(&["192.168.1.0/24", "127.0.0.0/8"], "0.0.0.0/0", false)
        );
        assert!(!leads(&["0.0.0.0/0", "fe80::/64", "ff00::/8"], "::/0", false));
        assert!(leads(&["192.168.1.0/24"], "192.168.0.0/16", true) && leads(&[], "192.168.2.0/24", false));
        assert!(!leads(&["192.168.1.0/24"], "192.168.2.0/24", true));
    }
}
