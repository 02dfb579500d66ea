//! Starts a node, in an order that matters.
//!
//! 1. It loads the settings and the state folder, and takes over the signals.
//! 2. It does all that may need privileges: it binds ports, opens the TUN and starts the privileged helper.
//! 3. It gives up those privileges while it still has one thread, so that every later thread is confined too.
//! 4. It starts the threads, and runs the event loop.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::{info, warn};

use super::bridge::{self, BridgeHandle, BridgeThread};
use super::configuration::Configuration;
use super::control::Listener;
use super::datapath::{self, BoundSockets, Datapath, Device, FullLinks, Shared, Underlay};
use super::event_loop::{Agent, Launch, Parts};
use super::host::{
    self, Duties, Host, Installation, Internet, Ipv6Need, Resolution, RoutingDuty, TunDuty, Wanted,
};
use super::http::Site;
use super::members::state::State;
use super::members::{self, Records, Stored};
use super::peers::{Discovery, Peers, PortMapper, TcpConnector};
use crate::config::{Settings, Sources};
use crate::forward::firewall::Conntrack;
use crate::node::Node;
use crate::os::host::{name as host_name, now, random};
use crate::os::signals::Signals;
use crate::os::{folder_holder, privileges, process, wiping};
use crate::overlay::{Beacon, Counters};
use crate::stack::Switch;
use crate::stack::SwitchSettings;
use crate::trust::{Certificate, Entropy, MESH_DOMAIN_SUFFIX, subnet_of};

/// Runs a node, and returns when it is stopped or cannot go on.
pub fn run(sources: Sources, launch: Launch) -> Result<()> {
    wiping::wipe_freed_blocks();
    let config = Configuration::load(sources)?;
    let settings = config.settings();
    members::check_credentials(settings)?;
    let state = State::open(&settings.state_dir)?;
    let identity = members::identify(settings, &state)?;
    let (records, Stored { revocations, rotations }) = Records::load(state, identity.mesh.clone())?;
    let own = identity.certificate.clone();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let entered = runtime.enter();
    // The signals are taken over before anything is made that a stop must remove.
    let signals = Signals::new()?;

    folder_holder::record(&settings.state_dir);
    check_bridge(settings)?;
    let listener = Listener::bind(&settings.socket, settings.readers)?;
    let underlay = Underlay::bind(settings.listen, settings.threads, settings.node.overlay.abilities)?;
    let listen = underlay.port.address;
    let counters = Arc::new(Counters::default());
    let (tcp_connector, tcp_links) = TcpConnector::bind(listen, settings, counters.clone());
    let beacon = Beacon { id: own.id, port: listen.port() };
    let discovery = settings.discovers_lan.then(|| Discovery::new(&identity.mesh, beacon));
    let port_mapper = settings
        .maps_ports
        .then(|| PortMapper::new(listen.port(), *identity.mesh.shared_key("port mapping")));
    let (sockets, listeners) = BoundSockets::default().rebind(settings)?;
    let site = settings.http.map(|address| bind_site(address, settings)).transpose()?;
    let device = open_device(settings, &own)?;
    let installation = install(settings, &own, listen.port(), device.as_ref(), &sockets)?;
    process::raise_descriptor_limit();
    host::confine(settings, config.sources()).context("cannot give up privileges")?;

    let mut node =
        Node::new(now(), identity, settings.node.clone(), Entropy::Fresh(random), counters.clone());
    counters.count_failure(node.revoke(now(), revocations));
    rotations.into_iter().for_each(|rotation| node.set_rotation(now(), rotation));
    let (reporter, reports) = datapath::report_queues();
    let switch_settings =
        SwitchSettings { has_tun: device.is_some(), is_gateway: settings.stack.gateway.in_userspace };
    let (switch, arrivals) = Switch::new(own.clone(), switch_settings);
    let (bridge_handle, bridge_errors) =
        settings.plain.is_some().then(BridgeHandle::new).transpose()?.unzip();
    let shared = Arc::new(Shared {
        table: ArcSwap::new(node.table().clone()),
        counters,
        conntrack: Arc::new(Conntrack::new(random())),
        underlay: Arc::new(underlay),
        full_links: FullLinks::default(),
        tcp_links,
        device,
        switch,
        bridge: bridge_handle,
        reporter,
        installs_routes: settings.install_routes.into(),
    });
    let datapath = Datapath::start(shared.clone(), &settings.stack, arrivals, listeners, tcp_connector)?;
    let bridge = match (&shared.bridge, bridge_errors, &settings.plain) {
        (Some(handle), Some(errors), Some(plain)) => {
            Some(BridgeThread::spawn(&shared, handle.clone(), errors, settings, plain)?)
        }
        _ => None,
    };
    info!("{} is up as {}, listening on {listen}", settings.name, members::shown_addresses(&own));

    let host = Host::new(installation, &own.claims.addresses, datapath.tun_name())?;
    let peers = Peers::new(now(), discovery, port_mapper, records.state().clone(), listen, &mut node);
    let agent =
        Agent::new(config, node, Parts { datapath, sockets, host, peers, records, bridge }, listener, launch);
    let outcome = runtime.block_on(agent.run(reports, site, signals));
    drop(entered);
    // A name look-up may still be under way, and cannot be cancelled.
    runtime.shutdown_background();
    outcome
}

/// Fails if plain OLSR is asked for and could never work, and warns of what may keep it from working.
fn check_bridge(settings: &Settings) -> Result<()> {
    if let Some(plain) = &settings.plain {
        bridge::check_interfaces(&plain.interfaces)?;
        for doubt in bridge::doubts(&plain.interfaces, settings.rules.as_deref()) {
            warn!("{}; {}", doubt.cause, doubt.remedy);
        }
    }
    Ok(())
}

fn bind_site(address: SocketAddr, settings: &Settings) -> Result<Site> {
    if !address.ip().is_loopback() {
        warn!(
            "the map asks for no password, so whoever can reach {address} can see the mesh's names and \
             addresses"
        );
    }
    let name = &settings.name;
    let mut hosts = vec![name.to_string(), format!("{name}{MESH_DOMAIN_SUFFIX}"), host_name()];
    hosts.extend_from_slice(&settings.http_hosts);
    Site::bind(address, hosts).with_context(|| format!("cannot listen on {address}; change `http`"))
}

/// Opens the TUN, if the settings ask for one.
fn open_device(settings: &Settings, own: &Certificate) -> Result<Option<Device>> {
    let Some(tun) = &settings.tun else { return Ok(None) };
    let has_configured_addresses = !settings.addresses.is_empty() && !own.is_invited();
    let ipv6 = if has_configured_addresses { Ipv6Need::Required } else { Ipv6Need::Optional };
    Device::open(tun, &own.claims.addresses, ipv6, settings.threads).map(Some)
}

/// Puts on the host what the settings ask for, and has it kept there.
fn install(
    settings: &Settings,
    own: &Certificate,
    port: u16,
    device: Option<&Device>,
    sockets: &BoundSockets,
) -> Result<Installation> {
    let addresses = own.claims.addresses.clone();
    let duties = Duties {
        tun: device.map(|device| TunDuty {
            name: device.name.clone(),
            offloads: device.tun.offloads(),
            subnets: addresses.iter().copied().map(subnet_of).collect(),
            state_dir: settings.state_dir.to_string_lossy().into_owned(),
        }),
        routing: (device.is_some() && privileges::may_configure_network()).then_some(RoutingDuty {
            port,
            is_bridge: settings.plain.is_some(),
            has_kill_switch: settings.kill_switch,
        }),
        blackholed_links: links_to_blackhole(settings),
    };
    let internet = Internet::wanted_by(settings, Resolution::before_any_lookup(settings));
    let wanted = Wanted {
        addresses,
        installs_routes: settings.install_routes,
        internet,
        dns_server: sockets.host_dns,
        takes_all_dns: settings.all_traffic,
        name_service: settings.names,
        ..Wanted::default()
    };
    Installation::start(&duties, device.map(|device| &device.tun), wanted, settings, port)
}

fn links_to_blackhole(settings: &Settings) -> Vec<String> {
    let Some(plain) = &settings.plain else { return Vec::new() };
    let mut links = bridge::links_needing_blackhole(&plain.interfaces);
    if !privileges::may_configure_network() {
        for link in links.drain(..) {
            warn!(
                "the kernel will answer IPv6 packets that this node forwards with errors, unless you run \
                 `sudo ip -6 rule add iif {link} priority 40000 blackhole`"
            );
        }
    }
    links
}
