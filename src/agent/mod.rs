//! Runs a node on real devices: packet threads for data, and one tokio thread for all else.

pub mod control;
mod device;
mod discovery;
mod event_loop;
mod installed_routes;
mod network;
mod reports;
mod resolver;
mod services;
mod state;
mod streams;
mod surroundings;
mod underlay;
mod uplink;
mod worker;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::{info, warn};

use self::device::Device;
pub use self::device::set_up_link;
use self::discovery::Discovery;
use self::event_loop::{Agent, Parts, Signals};
use self::installed_routes::InstalledRoutes;
use self::network::Network;
use self::state::State;
use self::streams::Streams;
use self::underlay::Underlay;
use self::uplink::Uplink;
use self::worker::Shared;
use crate::config::{ConfigError, Settings, Sources};
use crate::node::Node;
use crate::os::privileges::{self, Capability};
use crate::os::{host, netlink, process};
use crate::overlay::{Beacon, BeaconKey, Counters, Gate};
use crate::stack::Switch;
use crate::trust::{Claims, Identity};

/// Returns when a signal asks the node to stop.
pub fn run(sources: Sources) -> Result<()> {
    let settings = load(&sources)?;
    let (state, identity) = identify(&settings)?;
    let own = identity.certificate.clone();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let entered = runtime.enter();
    // Before anything is made that a stop must remove.
    let signals = Signals::new()?;

    let listener = control::Listener::bind(&settings.socket)?;
    let underlay = Underlay::bind(settings.listen, settings.threads)?;
    let (streams, switchboard) = Streams::new(underlay.port.address);
    let beacon = Beacon { id: own.id, port: underlay.port.address.port() };
    let discovery = settings.discovers_lan.then(|| Discovery::new(BeaconKey::new(&identity.mesh), beacon));
    let listeners = services::bind(&settings.stack)?;
    let open_device =
        |tun| Device::open(tun, &own.claims.addresses, settings.addresses.is_empty(), settings.threads);
    let device = settings.tun.as_ref().map(open_device).transpose()?;
    let tun_index = device.as_ref().map(|device| netlink::link_index(&device.name)).transpose()?;
    installed_routes::clean_up_after_crash(&settings.state_dir);
    let install = |tun| InstalledRoutes::new(&settings.state_dir, underlay.port.address.port(), tun);
    let routes = tun_index.filter(|_| settings.install_routes).map(install).transpose()?;
    process::raise_descriptor_limit();
    confine(&settings, &sources).context("cannot give up privileges")?;

    let (counters, gate) = (Arc::new(Counters::default()), Gate::new(&identity.mesh));
    let node = Node::new(host::now(), identity, settings.node.clone(), host::random(), counters.clone());
    let (reporter, reports) = reports::channel();
    let (switch, arrivals) = Switch::new(own.clone(), device.is_some(), settings.stack.gateway.in_userspace);
    let shared = Arc::new(Shared {
        table: ArcSwap::new(node.table().clone()),
        gate,
        counters,
        underlay,
        streams,
        device,
        switch,
        reporter,
    });
    let workers = worker::spawn_all(&shared).context("cannot start the packet threads")?;
    let services = services::spawn(shared.clone(), settings.stack.clone(), arrivals, listeners, switchboard)?;

    let shown: Vec<String> = own.claims.addresses.iter().map(ToString::to_string).collect();
    info!(
        "{} is up as {}, listening on {}",
        settings.name,
        shown.join(" and "),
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
        state: Arc::new(state),
    };
    let outcome = runtime.block_on(Agent::new(parts, settings, sources).run(reports, listener, signals));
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

fn identify(settings: &Settings) -> Result<(State, Identity)> {
    let secret = settings.secret.as_ref().ok_or_else(|| {
        ConfigError::new("there is no mesh secret; set TUNHOP_SECRET or `secret_file`. `tunhop secret` makes one for a new mesh")
    })?;
    let state = State::open(&settings.state_dir)?;
    let key = state.node_key()?;
    let addresses = if settings.addresses.is_empty() {
        secret.mesh().automatic_addresses(&key)
    } else {
        settings.addresses.clone()
    };
    Ok((state, secret.enroll(key, Claims::of_secret_holder(settings.name.clone(), addresses))))
}

fn confine(settings: &Settings, sources: &Sources) -> std::io::Result<()> {
    let is_gateway = settings.stack.gateway.in_userspace && !settings.announce.prefixes.is_empty();
    let needs = [
        (settings.install_routes, Capability::CAP_NET_ADMIN),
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
