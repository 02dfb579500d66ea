//! Runs a node on real devices: packet threads for data, and one tokio thread for all else.

mod bridge;
mod conflicts;
pub mod control;
mod device;
mod discovery;
mod doctor;
mod event_loop;
pub mod http;
mod identity;
mod installed_routes;
pub mod logs;
mod membership;
mod network;
pub mod privileged_helper;
mod reports;
mod resolver;
mod services;
pub mod state;
mod streams;
mod supervisor;
mod surroundings;
mod underlay;
mod uplink;
mod worker;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::{info, warn};

use self::bridge::Plain;
use self::device::Device;
pub use self::device::set_up_link;
use self::discovery::Discovery;
pub use self::doctor::examine_host;
use self::event_loop::{Agent, Parts, Signals};
pub use self::identity::check_credentials;
use self::installed_routes::InstalledRoutes;
use self::membership::Records;
use self::network::Network;
use self::privileged_helper::{Duties, PrivilegedHelper};
use self::state::State;
use self::streams::Streams;
use self::underlay::Underlay;
use self::uplink::Uplink;
use self::worker::Shared;
use crate::config::{ConfigError, Settings, Sources};
use crate::forward::firewall::Conntrack;
use crate::node::Node;
use crate::os::privileges::{self, Capability};
use crate::os::{host, netlink, process};
use crate::overlay::{Beacon, BeaconKey, Counters, Gate};
use crate::stack::Switch;
use crate::trust::Certificate;

/// Returns when a signal asks the node to stop.
pub fn run(sources: Sources) -> Result<()> {
    let settings = load(&sources)?;
    check_credentials(&settings)?;
    let state = State::open(&settings.state_dir)?;
    let identity = identity::identify(&settings, &state)?;
    let (records, revocations) = Records::load(&state, identity.mesh.clone())?;
    let own = identity.certificate.clone();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let entered = runtime.enter();
    // Before anything is made that a stop must remove.
    let signals = Signals::new()?;

    if let Some(plain) = &settings.plain {
        bridge::check(&plain.interfaces)?;
        for (doubt, remedy) in bridge::doubts(&plain.interfaces, settings.rules.is_some()) {
            warn!("{doubt}; {remedy}");
        }
    }
    let listener = control::Listener::bind(&settings.socket)?;
    let underlay = Underlay::bind(settings.listen, settings.threads)?;
    let (streams, switchboard) = Streams::new(underlay.port.address);
    let beacon = Beacon { id: own.id, port: underlay.port.address.port() };
    let discovery = settings.discovers_lan.then(|| Discovery::new(BeaconKey::new(&identity.mesh), beacon));
    let listeners = services::bind(&settings.stack)?;
    let site = settings.http.map(|address| bind_site(address, &settings)).transpose()?;
    let open_device = |tun| {
        Device::open(
            tun,
            &own.claims.addresses,
            settings.addresses.is_empty() || own.is_invited(),
            settings.threads,
        )
    };
    let device = settings.tun.as_ref().map(open_device).transpose()?;
    let tun_index = device.as_ref().map(|device| netlink::link_index(&device.name)).transpose()?;
    installed_routes::clean_up_after_crash(&settings.state_dir);
    let install = |tun| {
        InstalledRoutes::new(&settings.state_dir, underlay.port.address.port(), tun, settings.plain.is_some())
    };
    let routes = tun_index.filter(|_| settings.install_routes).map(install).transpose()?;
    let privileged_helper = start_keeper(&settings, device.as_ref())?;
    process::raise_descriptor_limit();
    confine(&settings, &sources).context("cannot give up privileges")?;

    let (counters, gate) = (Arc::new(Counters::default()), Gate::new(&identity.mesh));
    let mut node = Node::new(host::now(), identity, settings.node.clone(), host::random(), counters.clone());
    counters.count_failure(node.revoke(host::now(), revocations));
    let (reporter, reports) = reports::channel();
    let (switch, arrivals) = Switch::new(own.clone(), device.is_some(), settings.stack.gateway.in_userspace);
    let (plain, errors) = settings.plain.is_some().then(Plain::new).transpose()?.unzip();
    let shared = Arc::new(Shared {
        table: ArcSwap::new(node.table().clone()),
        gate,
        counters,
        conntrack: Arc::new(Conntrack::new(host::random())),
        underlay,
        streams,
        device,
        switch,
        plain: plain.map(Arc::new),
        reporter,
    });
    let workers = worker::spawn_all(&shared).context("cannot start the packet threads")?;
    let services = services::spawn(shared.clone(), settings.stack.clone(), arrivals, listeners, switchboard)?;

    let bridge = shared.plain.clone().zip(errors).zip(settings.plain.as_ref());
    let bridge = bridge
        .map(|((plain, errors), olsr)| bridge::Running::spawn(&shared, plain, errors, &settings, olsr))
        .transpose()?;

    info!(
        "{} is up as {}, listening on {}",
        settings.name,
        shown_addresses(&own),
        shared.underlay.port.address
    );
    let parts = Parts {
        node,
        shared,
        workers,
        services,
        uplink: Uplink::new(tun_index),
        routes,
        network: Network::new()?,
        discovery,
        privileged_helper,
        bridge,
        records,
        state: Arc::new(state),
    };
    let outcome =
        runtime.block_on(Agent::new(parts, settings, sources).run(reports, listener, site, signals));
    // A name look-up may still be under way, and cannot be cancelled.
    drop(entered);
    runtime.shutdown_background();
    outcome
}

fn load(sources: &Sources) -> Result<Settings, ConfigError> {
    let loaded = Settings::load(sources)?;
    loaded.warnings.iter().for_each(|warning| warn!("{}", crate::config::harmless(warning)));
    Ok(loaded.settings)
}

fn bind_site(address: SocketAddr, settings: &Settings) -> Result<http::Site> {
    if !address.ip().is_loopback() {
        warn!(
            "the map asks for no password, so whoever can reach {address} can see the mesh's names and addresses"
        );
    }
    let own = [
        settings.name.to_string(),
        format!("{}{}", settings.name, crate::trust::MESH_DOMAIN_SUFFIX),
        host::name(),
    ];
    http::Site::bind(address, [&own[..], &settings.http_hosts].concat())
        .with_context(|| format!("cannot listen on {address}; change `http`"))
}

fn start_keeper(settings: &Settings, device: Option<&Device>) -> Result<Option<PrivilegedHelper>> {
    let may_administer = privileges::holds(Capability::CAP_NET_ADMIN);
    let mut duties = Duties {
        movable: device.filter(|_| settings.addresses.is_empty()).map(|device| device.name.clone()),
        silenced: settings
            .plain
            .iter()
            .flat_map(|plain| bridge::needing_silence(&plain.interfaces))
            .collect(),
    };
    for link in duties.silenced.extract_if(.., |_| !may_administer) {
        warn!(
            "the kernel will answer IPv6 packets that this node forwards with errors, unless you run `sudo ip -6 rule add iif {link} priority 40000 blackhole`"
        );
    }
    let is_needed = duties.movable.is_some() || !duties.silenced.is_empty();
    is_needed
        .then(|| PrivilegedHelper::spawn(&duties))
        .transpose()
        .context("cannot start the helper that keeps CAP_NET_ADMIN")
}

fn shown_addresses(member: &Certificate) -> String {
    member.claims.addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ")
}

fn confine(settings: &Settings, sources: &Sources) -> std::io::Result<()> {
    let is_gateway = settings.stack.gateway.in_userspace && !settings.announce.prefixes.is_empty();
    let needs = [
        (settings.install_routes, Capability::CAP_NET_ADMIN),
        (settings.plain.is_some(), Capability::CAP_NET_RAW),
        (is_gateway && !crate::os::ping::needs_no_privilege(), Capability::CAP_NET_RAW),
    ];
    let wanted: Vec<_> =
        needs.into_iter().filter_map(|(is_needed, capability)| is_needed.then_some(capability)).collect();
    // SIGHUP reads these again.
    let readable: Vec<&Path> = [&sources.file, &settings.secret_file]
        .into_iter()
        .flatten()
        .map(AsRef::as_ref)
        .filter(|path: &&Path| path.exists())
        .collect();
    let writable: Vec<&Path> =
        [Some(&*settings.state_dir), settings.socket.parent()].into_iter().flatten().collect();
    privileges::confine(&wanted, &readable, &writable)
}
