//! Decides which of its prefixes a gateway can serve right now, from the host's routes and a health check.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use ipnetwork::IpNetwork;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use crate::config::Announce;
use crate::node::is_default_route;
use crate::os::netlink::{Netlink, Route};
use crate::packet::Scope;
use crate::stack::HostPort;

/// The time between health checks, which is also the timeout of each.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// This many checks must fail in a row, since one lost SYN must not move every member's connections.
const FAILURES_TO_WITHDRAW: u32 = 2;

/// A gateway's way to the networks that it is configured to announce.
pub struct Uplink {
    settings: Announce,
    /// The TUN's index. A route into the mesh does not count as an uplink.
    tun_index: Option<u32>,
    /// This holds the task of the health check, which ends when the set is replaced.
    health_check: JoinSet<()>,
    is_healthy: watch::Receiver<bool>,
    /// The prefixes that the host has had a route for at some time during this run.
    was_routed: BTreeSet<IpNetwork>,
    announced: Vec<IpNetwork>,
}

impl Uplink {
    pub fn new(tun_index: Option<u32>) -> Self {
        let (_, is_healthy) = watch::channel(true);
        Self {
            settings: Announce::default(),
            tun_index,
            health_check: JoinSet::new(),
            is_healthy,
            was_routed: BTreeSet::new(),
            announced: Vec::new(),
        }
    }

    /// Takes new settings, and decides anew which prefixes to announce.
    pub fn configure(&mut self, settings: &Announce) {
        if settings.health_check != self.settings.health_check {
            self.restart_health_check(settings.health_check.clone());
        }
        self.settings = settings.clone();
        if !self.review() {
            // The user hears of withdrawn prefixes after each start or reload, even if nothing has changed.
            self.warn_of_missing_routes();
        }
    }

    /// Returns the configured prefixes that the host can serve.
    pub fn announced(&self) -> &[IpNetwork] {
        &self.announced
    }

    /// Returns the configured prefixes that the host cannot serve.
    pub fn withdrawn(&self) -> Vec<IpNetwork> {
        let announced: BTreeSet<_> = self.announced.iter().collect();
        self.settings.prefixes.iter().filter(|prefix| !announced.contains(prefix)).copied().collect()
    }

    /// Waits until the health check's verdict has changed, which without a check is never. It is cancel safe.
    pub async fn health_changed(&mut self) {
        if self.is_healthy.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Decides anew which prefixes to announce, and returns whether they have changed.
    pub fn review(&mut self) -> bool {
        let may_announce = self.is_healthy() && !self.settings.prefixes.is_empty();
        let announced = if may_announce { self.routed_prefixes() } else { Vec::new() };
        if announced == self.announced {
            return false;
        }
        log_changes(&self.announced, &announced);
        self.announced = announced;
        self.warn_of_missing_routes();
        if !self.announced.is_empty() && self.withdrawn().is_empty() {
            info!("announcing all {} of its prefixes", self.announced.len());
        }
        true
    }

    fn is_healthy(&self) -> bool {
        *self.is_healthy.borrow()
    }

    fn restart_health_check(&mut self, target: Option<HostPort>) {
        // A gateway that is announcing goes on until the new check fails. Any other waits for it to pass.
        let (verdicts, is_healthy) = watch::channel(target.is_none() || !self.announced.is_empty());
        self.is_healthy = is_healthy;
        self.health_check = JoinSet::new();
        if let Some(target) = target {
            self.health_check.spawn(keep_checking(target, verdicts));
        }
    }

    /// Warns of prefixes that are withdrawn for want of a route. The health check has a warning of its own.
    fn warn_of_missing_routes(&self) {
        if self.is_healthy()
            && let [first, others @ ..] = self.withdrawn().as_slice()
        {
            let more = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
            warn!("not announcing {first}{more}: this host has no working route there");
        }
    }

    /// Returns the prefixes that the host has a way to, or all of them if its routes cannot be read.
    fn routed_prefixes(&mut self) -> Vec<IpNetwork> {
        let Ok(mut routes) = Netlink::open().and_then(|netlink| netlink.routes()) else {
            return self.settings.prefixes.clone();
        };
        routes.retain(|route| route.link.is_none() || route.link != self.tun_index);
        let mut routed = Vec::new();
        for &prefix in &self.settings.prefixes {
            if routes.iter().any(|route| is_route_for(route.destination, prefix)) {
                self.was_routed.insert(prefix);
            }
            let can_serve = if self.was_routed.contains(&prefix) {
                has_usable_route(&routes, prefix)
            } else {
                can_serve_without_route(&routes, prefix)
            };
            if can_serve {
                routed.push(prefix);
            }
        }
        routed
    }
}

fn log_changes(old: &[IpNetwork], new: &[IpNetwork]) {
    let old: BTreeSet<_> = old.iter().collect();
    let new: BTreeSet<_> = new.iter().collect();
    for prefix in new.difference(&old) {
        debug!(%prefix, "prefix announced");
    }
    for prefix in old.difference(&new) {
        debug!(%prefix, "prefix withdrawn");
    }
}

/// Whether a route to `destination` leads to any of `prefix`.
/// For a default route, only a default route will do.
fn is_route_for(destination: IpNetwork, prefix: IpNetwork) -> bool {
    let overlaps = destination.contains(prefix.ip()) || prefix.contains(destination.ip());
    overlaps && (is_default_route(destination) || !is_default_route(prefix))
}

fn has_usable_route(routes: &[Route], prefix: IpNetwork) -> bool {
    routes.iter().any(|route| route.is_usable && is_route_for(route.destination, prefix))
}

/// Whether to announce a prefix that the host has never had a route for.
///
/// A subnet is taken on the user's word. A host that has never had a default route, as in a test network,
/// is an exit only if it has a route to some public network.
fn can_serve_without_route(routes: &[Route], prefix: IpNetwork) -> bool {
    if !is_default_route(prefix) {
        return true;
    }
    let internet: Scope = [(prefix, ())].into_iter().collect();
    routes.iter().any(|route| route.is_usable && internet.longest(route.destination.ip()).is_some())
}

/// Runs the health check once in each interval, and publishes its verdict when that changes.
async fn keep_checking(target: HostPort, is_healthy: watch::Sender<bool>) {
    let mut failures: u32 = 0;
    loop {
        // A success counts at once, and a failure at the end of the interval.
        let (outcome, ()) = tokio::join!(check(&target, &is_healthy), sleep(CHECK_INTERVAL));
        let Err(error) = outcome else {
            failures = 0;
            continue;
        };
        failures = failures.saturating_add(1);
        if failures == FAILURES_TO_WITHDRAW {
            warn!("announcing nothing: the health check of {target} fails ({error})");
            is_healthy.send_replace(false);
        }
    }
}

/// Opens a TCP connection to `target`, and marks the uplink as healthy if that works.
async fn check(target: &HostPort, is_healthy: &watch::Sender<bool>) -> io::Result<()> {
    timeout(CHECK_INTERVAL, TcpStream::connect((target.host.as_str(), target.port))).await??;
    let was_healthy = *is_healthy.borrow();
    if !was_healthy {
        is_healthy.send_replace(true);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(text: &str) -> IpNetwork {
        text.parse().unwrap()
    }

    fn routes(destinations: &[&str]) -> Vec<Route> {
        let route = |text: &&str| Route { table: 0, destination: prefix(text), link: None, is_usable: true };
        destinations.iter().map(route).collect()
    }

    #[test]
    fn a_prefix_is_withdrawn_when_it_has_lost_its_route() {
        assert!(has_usable_route(&routes(&["0.0.0.0/0"]), prefix("0.0.0.0/0")));
        assert!(!has_usable_route(&routes(&["203.0.113.0/24"]), prefix("0.0.0.0/0")));
        assert!(has_usable_route(&routes(&["192.168.1.0/24"]), prefix("192.168.0.0/16")));
        assert!(!has_usable_route(&routes(&["192.168.1.0/24"]), prefix("192.168.2.0/24")));
    }

    #[test]
    fn a_prefix_that_never_had_a_route_needs_a_public_network_only_if_it_is_a_default_route() {
        assert!(can_serve_without_route(&[], prefix("192.168.2.0/24")));
        assert!(can_serve_without_route(&routes(&["203.0.113.0/24"]), prefix("0.0.0.0/0")));
        assert!(!can_serve_without_route(&routes(&["192.168.1.0/24", "127.0.0.0/8"]), prefix("0.0.0.0/0")));
        assert!(!can_serve_without_route(&routes(&["0.0.0.0/0", "fe80::/64", "ff00::/8"]), prefix("::/0")));
    }
}
