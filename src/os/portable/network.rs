//! Reads the host's addresses and routes, and hears of their changes.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use if_addrs::{IfAddr, Interface};
use ipnetwork::IpNetwork;
use route_manager::{RouteListener, RouteManager};
use tokio::sync::Notify;

use crate::os::IpVersion;
use crate::os::links::{LinkAddress, Lookup};

/// The host is looked at this often even if the system tells of no change, as it may not of a lost carrier.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// It is looked at no more often than this, however much the system tells.
const MIN_INTERVAL: Duration = Duration::from_millis(200);

/// Returns the addresses of every link that is up.
pub fn addresses() -> io::Result<Vec<LinkAddress>> {
    let describe = |interface: Interface| {
        let prefix = match &interface.addr {
            IfAddr::V4(address) => address.prefixlen,
            IfAddr::V6(address) => address.prefixlen,
        };
        Some(LinkAddress {
            network: IpNetwork::new(interface.ip(), prefix).ok()?,
            is_on_lan: !interface.is_loopback() && !interface.is_p2p(),
            is_point_to_point: interface.is_p2p(),
            link: interface.name,
        })
    };
    Ok(working_interfaces()?.filter_map(describe).collect())
}

fn working_interfaces() -> io::Result<impl Iterator<Item = Interface>> {
    Ok(if_addrs::get_if_addrs()?.into_iter().filter(Interface::is_oper_up))
}

/// Returns the index of a link that has an address.
pub fn link_index(name: &str) -> io::Result<u32> {
    let mut interfaces = if_addrs::get_if_addrs()?.into_iter().filter(|interface| interface.name == name);
    interfaces.find_map(|interface| interface.index).ok_or(ErrorKind::NotFound.into())
}

pub fn link_name(index: u32) -> String {
    let found =
        if_addrs::get_if_addrs().into_iter().flatten().find(|interface| interface.index == Some(index));
    found.map_or_else(|| format!("link {index}"), |interface| interface.name)
}

/// These systems turn IPv6 off in too many ways to ask, so it counts as on if any link has it.
pub fn is_ipv6_enabled(_link: &str) -> bool {
    addresses().is_ok_and(|all| all.iter().any(|address| address.network.is_ipv6()))
}

/// Returns how many pings the system has taken, if that can be told.
pub fn echo_requests_received() -> Option<u64> {
    None
}

/// One of the system's routes.
#[derive(Clone, Copy, PartialEq)]
pub struct Route {
    pub destination: IpNetwork,
    /// Of the routes to one destination, that with the lowest metric is used.
    pub metric: u32,
    /// Whether its link is up.
    pub is_usable: bool,
    /// Whether it counts only for packets that are bound to its link, as all but one default
    /// route of macOS do.
    is_scoped: bool,
    link: Option<u32>,
    gateway: Option<IpAddr>,
}

impl Route {
    pub fn link(&self) -> Option<u32> {
        self.link
    }

    pub fn gateway(&self) -> Option<IpAddr> {
        self.gateway
    }
}

/// The routes as they were at one moment, without those to single hosts. Those systems keep one for each of
/// their own addresses, and macOS for each neighbour.
#[derive(PartialEq)]
pub struct RoutingTable(Vec<Route>);

impl RoutingTable {
    pub fn open() -> io::Result<Self> {
        let working: Vec<_> = working_interfaces()?.map(|interface| interface.index).collect();
        let metric_of = route_metrics();
        let convert = |route: route_manager::Route| {
            let destination = IpNetwork::new(route.destination(), route.prefix()).ok()?;
            (destination != destination.ip().into()).then(|| Route {
                destination,
                metric: metric_of(&route),
                is_scoped: is_scoped(&route),
                is_usable: working.contains(&route.if_index()),
                link: route.if_index(),
                gateway: route.gateway().filter(|gateway| !gateway.is_unspecified()),
            })
        };
        Ok(Self(RouteManager::new()?.list()?.into_iter().filter_map(convert).collect()))
    }

    /// Returns the route that a packet would take, if there is one.
    pub fn route_for(&self, lookup: Lookup) -> Option<Route> {
        let applies = |route: &Route| {
            route.destination.contains(lookup.destination)
                && lookup.link.map_or(!route.is_scoped, |link| route.link == Some(link))
        };
        let rank = |route: &Route| (!route.is_usable, Reverse(route.destination.prefix()), route.metric);
        self.0.iter().copied().filter(applies).min_by_key(rank)
    }
}

fn is_scoped(_route: &route_manager::Route) -> bool {
    #[cfg(target_os = "macos")]
    return _route.if_scope();
    #[cfg(not(target_os = "macos"))]
    return false;
}

/// macOS has no metrics, and prefers the route that is not scoped.
#[cfg(target_os = "macos")]
fn route_metrics() -> impl Fn(&route_manager::Route) -> u32 {
    |route| is_scoped(route).into()
}

#[cfg(target_os = "linux")]
fn route_metrics() -> impl Fn(&route_manager::Route) -> u32 {
    |route| route.metric().unwrap_or(0)
}

/// Windows adds a link's metric to that of each of its routes.
#[cfg(windows)]
fn route_metrics() -> impl Fn(&route_manager::Route) -> u32 {
    let adapters = ipconfig::get_adapters().unwrap_or_default();
    move |route| {
        let adapter = adapters
            .iter()
            .find(|adapter| route.if_name().is_some_and(|name| name == adapter.friendly_name()));
        let of_link = |adapter: &ipconfig::Adapter| {
            if route.destination().is_ipv4() { adapter.ipv4_metric() } else { adapter.ipv6_metric() }
        };
        route.metric().unwrap_or(0).saturating_add(adapter.map_or(0, of_link))
    }
}

/// Shows `visit` the routes until it has seen enough.
pub fn scan_routes(version: IpVersion, visit: impl FnMut(Route) -> ControlFlow<()>) -> io::Result<()> {
    let routes = RoutingTable::open()?.0.into_iter();
    _ = routes
        .filter(|route| !route.is_scoped && IpVersion::of(route.destination.ip()) == version)
        .try_for_each(visit);
    Ok(())
}

/// What a notification says. This back end tells no more than that anything may have changed.
#[expect(dead_code)]
pub enum Change {
    Route(Route),
    Other,
    Unknown,
}

/// Hears of changes to the addresses and the routes.
pub struct Watcher(Arc<Notify>);

impl Watcher {
    pub fn of_network() -> io::Result<Self> {
        let changed = Arc::new(Notify::new());
        let (hint, hints) = mpsc::sync_channel(1);
        // Without the system's notifications, only the timer finds changes.
        if let Ok(mut listener) = RouteListener::new() {
            let hint = hint.clone();
            let listen = move || loop {
                if listener.listen().is_err() {
                    std::thread::sleep(MIN_INTERVAL);
                }
                if hint.try_send(()) == Err(mpsc::TrySendError::Disconnected(())) {
                    return;
                }
            };
            std::thread::Builder::new().name("routes".into()).spawn(listen)?;
        }
        let to_tell = Arc::downgrade(&changed);
        let first = observe();
        std::thread::Builder::new().name("network".into()).spawn(move || {
            let _keeps_channel_open = hint;
            keep_comparing(first, &hints, &to_tell)
        })?;
        Ok(Self(changed))
    }

    /// Waits for the next change. It is cancel safe.
    pub async fn next(&self) -> Change {
        self.0.notified().await;
        Change::Unknown
    }
}

type Observation = (Option<Vec<LinkAddress>>, Option<RoutingTable>);

fn observe() -> Observation {
    (addresses().ok(), RoutingTable::open().ok())
}

/// Most of what a system tells changes nothing that we read, so each hint leads only to a comparison.
fn keep_comparing(mut known: Observation, hints: &mpsc::Receiver<()>, to_tell: &Weak<Notify>) {
    loop {
        hints.recv_timeout(CHECK_INTERVAL).ok();
        let Some(changed) = to_tell.upgrade() else { return };
        let observed = observe();
        if observed != known {
            known = observed;
            changed.notify_one();
        }
        std::thread::sleep(MIN_INTERVAL);
    }
}
