//! Runs a node on real devices: packet threads for data, and one tokio thread for all else.

pub mod control;
mod device;
mod event_loop;
mod reports;
mod resolver;
mod state;
mod underlay;
mod worker;

use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::{info, warn};

use self::device::Device;
use self::event_loop::Agent;
use self::state::State;
use self::underlay::Underlay;
use self::worker::Shared;
use crate::config::{ConfigError, Settings, Sources};
use crate::node::Node;
use crate::os::host;
use crate::overlay::{Counters, Gate};
use crate::trust::Claims;

/// Returns when a signal asks the node to stop.
pub fn run(sources: Sources) -> Result<()> {
    let settings = load(&sources)?;
    let secret = settings.secret.as_ref().ok_or_else(|| {
        ConfigError::new("there is no mesh secret; set TUNHOP_SECRET or `secret_file`. `tunhop secret` makes one for a new mesh")
    })?;
    let state = State::open(&settings.state_dir)?;
    let key = state.node_key()?;
    let is_automatic = settings.addresses.is_empty();
    let addresses =
        if is_automatic { secret.mesh().automatic_addresses(&key) } else { settings.addresses.clone() };
    let identity = secret.enroll(key, Claims::of_secret_holder(settings.name.clone(), addresses.clone()));

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // Before anything is made that a stop must remove.
    let signals = runtime.block_on(async { event_loop::Signals::new() })?;
    let listener = runtime.block_on(async { control::Listener::bind(&settings.socket) })?;
    let underlay = Underlay::bind(settings.listen, settings.threads)?;
    let device = settings
        .tun
        .as_ref()
        .map(|tun| Device::open(tun, &addresses, is_automatic, settings.threads))
        .transpose()?;

    let (counters, gate) = (Arc::new(Counters::default()), Gate::new(&identity.mesh));
    let node = Node::new(host::now(), identity, settings.node.clone(), host::random(), counters.clone());
    let (reporter, reports) = reports::channel();
    let shared = Arc::new(Shared {
        table: ArcSwap::new(node.table().clone()),
        gate,
        counters,
        underlay,
        device,
        reporter,
    });
    let workers = worker::spawn_all(&shared).context("cannot start the packet threads")?;

    let shown: Vec<String> = addresses.iter().map(ToString::to_string).collect();
    info!(
        "{} is up as {}, listening on {}",
        settings.name,
        shown.join(" and "),
        shared.underlay.port.address
    );
    let outcome = runtime
        .block_on(Agent::new(node, shared, workers, settings, sources).run(reports, listener, signals));
    // A name look-up may still be under way, and cannot be cancelled.
    runtime.shutdown_background();
    outcome
}

fn load(sources: &Sources) -> Result<Settings, ConfigError> {
    let loaded = Settings::load(sources)?;
    loaded.warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok(loaded.settings)
}
