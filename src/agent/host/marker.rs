//! The file in the state folder that tells the next run which routes this one may have left behind.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tracing::{info, warn};

use super::reconciler;
use super::wanted::{Fault, Internet, Resolution};
use crate::config::Settings;
use crate::os::files;

/// The file holds the port of the run that installed routes.
const FILE: &str = "installed-routes";
/// It starts with its format's version, and the port follows.
const PREFIX: &str = "1 ";

pub struct Marker(PathBuf);

impl Marker {
    pub fn in_folder(state_dir: &Path) -> Self {
        Self(state_dir.join(FILE))
    }

    /// Removes what earlier runs have left, for a node on `port` that installs no routes.
    pub fn clean_up(&self, port: u16, tun: Option<&str>) {
        // The file may never have been written, so the node's own port is looked at too.
        let leftovers: BTreeSet<_> =
            self.port().into_iter().chain(reconciler::has_routing(port).then_some(port)).collect();
        for port in leftovers.into_iter().filter(|&port| !reconciler::is_in_use(port, tun)) {
            if has_removed(reconciler::remove_routing(port)) {
                info!("removed the routes and any kill switch that an earlier run has left");
                self.remove();
            }
        }
    }

    /// Notes that a node on `port` has installed routes, and removes those of an earlier run on another port.
    /// Call it once the new ones are in place, so that a restart opens no gap.
    pub fn claim(&self, port: u16, tun: Option<&str>) {
        if let Some(former) =
            self.port().filter(|&former| former != port && !reconciler::is_in_use(former, tun))
        {
            has_removed(reconciler::remove_routing_of_former_port(former));
        }
        if let Err(error) = files::replace(&self.0, format!("{PREFIX}{port}\n").as_bytes()) {
            warn!("cannot write {} ({error}); after a crash, start again on port {port}", self.0.display());
        }
    }

    /// Fails if a node on `port` cannot install routes, or if those of another node cannot stand beside them.
    pub fn check_routing(
        &self,
        settings: &Settings,
        can_configure: bool,
        port: u16,
        tun: Option<&str>,
    ) -> Result<()> {
        ensure!(
            can_configure,
            "cannot install routes; `gateways.install_routes` needs a node that runs as root or with CAP_NET_ADMIN"
        );
        ensure!(
            !reconciler::is_in_use(port, tun),
            "another node on this host has installed routes for port {port}; give this one another port in `listen`"
        );
        let is_other_nodes = |&other: &u16| other != port && Some(other) != self.port();
        if Internet::wanted_by(settings, Resolution::Done) != Internet::ByUplink
            && let Some(other) = reconciler::ports_with_exits().into_iter().find(is_other_nodes)
        {
            bail!(
                "the routes of a node on port {other} already lead this host to an exit; \
             start that one without `gateways.install_routes`, or this one with `--exit none`"
            );
        }
        Ok(())
    }

    /// Removes the routes and any kill switch of a node that is not running, and then the file.
    pub fn remove_with_routes(&self) -> Result<()> {
        if let Some(port) = self.port().filter(|&port| !reconciler::is_in_use(port, None)) {
            reconciler::remove_routing(port)
                .context("cannot remove the node's routes; run this with sudo")?;
        }
        self.remove();
        Ok(())
    }

    /// Notes that nothing is left.
    pub fn remove(&self) {
        std::fs::remove_file(&self.0).ok();
    }

    /// Returns the port of the run that may have left routes.
    fn port(&self) -> Option<u16> {
        std::fs::read_to_string(&self.0).ok()?.strip_prefix(PREFIX)?.trim().parse().ok()
    }
}

/// Yields the routes to an exit that stopped nodes have left, on any port but that of the node that asks.
pub fn leftovers(own_port: Option<u16>) -> impl Iterator<Item = Fault> {
    let is_left = move |&port: &u16| Some(port) != own_port && !reconciler::is_in_use(port, None);
    reconciler::ports_with_exits().into_iter().filter(is_left).map(|port| Fault {
        cause: format!(
            "a kill switch or routes of a stopped node on port {port} keep this host off the Internet"
        ),
        remedy: "start that node again; to lift them, do so without `gateways.kill_switch`, \
                 as after `tunhop set gateways.kill_switch=false`"
            .into(),
    })
}

/// Whether the routes of a stopped node keep the host off the Internet.
pub fn kill_switch_remains() -> bool {
    leftovers(None).next().is_some()
}

/// Returns whether a removal has worked, and warns if not.
fn has_removed(outcome: io::Result<()>) -> bool {
    outcome
        .inspect_err(|error| {
            warn!("cannot remove the routes of an earlier run ({error}); start it once as root")
        })
        .is_ok()
}
