//! Finds the host's other routes into the mesh's subnets, which compete with the TUN's.

use std::ops::ControlFlow;

use ipnetwork::IpNetwork;
use tracing::{info, warn};

use super::paced_job::PacedJob;
use super::wanted::Fault;
use crate::node::is_default_route;
use crate::os::IpVersion;
use crate::os::network::{self, Change, Route};
use crate::trust::{overlap, subnet_of};

const REMEDY: &str =
    "give every member of the mesh a `subnet`, or `addresses`, that no host reaches otherwise";

/// Knows of one overlap for each of the mesh's subnets that has any.
pub struct Overlaps {
    subnets: Vec<IpNetwork>,
    tun: Option<String>,
    found: Vec<Fault>,
    search: PacedJob<Vec<Fault>>,
}

impl Overlaps {
    /// Starts a search. `addresses` are the node's own in the mesh, and `tun` is the name of its device.
    pub fn new(addresses: &[IpNetwork], tun: Option<String>) -> Self {
        let subnets = addresses.iter().copied().map(subnet_of).collect();
        let mut overlaps = Self { subnets, tun, found: Vec::new(), search: PacedJob::new() };
        overlaps.handle_change(&Change::Unknown);
        overlaps
    }

    pub fn found(&self) -> &[Fault] {
        &self.found
    }

    /// Searches anew, if `change` can have made or ended an overlap.
    pub fn handle_change(&mut self, change: &Change) {
        let matters = match change {
            Change::Route(route) => self.subnets.iter().any(|&subnet| competes(route, subnet)),
            Change::Other => !self.found.is_empty(),
            Change::Unknown => true,
        };
        if matters {
            let subnets = self.subnets.clone();
            let tun = self.tun.clone();
            self.search.request(move || {
                subnets.into_iter().filter_map(|subnet| search(subnet, tun.as_deref())).collect()
            });
        }
    }

    /// Waits until a search has ended, and logs what is new. It is cancel safe.
    pub async fn watch(&mut self) {
        let found = self.search.next().await;
        for Fault { cause, remedy } in found.iter().filter(|overlap| !self.found.contains(overlap)) {
            warn!("{cause}; {remedy}");
        }
        if found.is_empty() && !self.found.is_empty() {
            info!("the mesh's subnets no longer overlap a network of this host");
        }
        self.found = found;
    }
}

fn competes(route: &Route, subnet: IpNetwork) -> bool {
    !is_default_route(route.destination) && overlap(route.destination, subnet)
}

fn search(subnet: IpNetwork, tun: Option<&str>) -> Option<Fault> {
    let tun_index = tun.and_then(|name| network::link_index(name).ok());
    let mut found = None;
    let visit = |route: Route| {
        let is_ours = tun_index.is_some() && route.link() == tun_index;
        found = Some(route).filter(|route| route.is_usable && !is_ours && competes(route, subnet));
        if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    network::scan_routes(IpVersion::of(subnet.ip()), visit).ok()?;
    // The link may have been the TUN, which somebody has deleted meanwhile.
    let route = found.filter(|route| {
        route.link().is_none_or(|link| network::link_index(&network::link_name(link)).is_ok())
    })?;
    let place = route.link().map(|link| format!(" on {}", network::link_name(link))).unwrap_or_default();
    Some(Fault {
        cause: format!("the mesh's {subnet} overlaps {}{place}", route.destination),
        remedy: REMEDY.into(),
    })
}
