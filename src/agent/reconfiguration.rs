//! One change of a running node's settings. All that can fail is done before anything is put in force.

use anyhow::Result;

use super::configuration::{Candidate, Configuration, Part};
use super::control::{Changed, PINGS_NEED_RESTART};
use super::datapath::{BoundSockets, Datapath, may_bind_after_restart};
use super::host::{Installation, needs_raw_sockets_for_ping};
use super::members::{self, Records};
use crate::config::Settings;
use crate::config::remembered::Change;
use crate::os::{host, privileges};
use crate::trust::Identity;

/// The parts of a node that have a say in a change.
pub struct Reconfiguration<'a> {
    pub config: &'a mut Configuration,
    pub sockets: &'a mut BoundSockets,
    pub datapath: &'a Datapath,
    pub installation: &'a Installation,
    pub records: &'a Records,
    pub is_bridge: bool,
}

impl Reconfiguration<'_> {
    /// Reads the settings again with `changes`, stores those, and replaces the settings and the sockets.
    /// If the control plane must be replaced too, it also returns the identity for the new one.
    pub fn run(self, changes: &[Change]) -> Result<(Changed, Option<Identity>)> {
        let candidate = Candidate::new(self.config.sources().clone(), changes)?;
        let old = self.config.settings().clone();
        let mut parts = Vec::from(Part::ALL);
        // A bridge has a router of its own, which keeps its settings.
        parts.retain(|&part| part != Part::ControlPlane || !self.is_bridge);
        parts.retain(|&part| part != Part::Host || old.tun.is_some());
        let (sockets, listeners) = match self.sockets.rebind(&self.config.merged_with(&candidate, &parts)) {
            Err(error) if may_bind_after_restart(&error) => {
                parts.retain(|&part| part != Part::Services);
                self.sockets.rebind(&self.config.merged_with(&candidate, &parts))?
            }
            outcome => outcome?,
        };
        let new = self.config.merged_with(&candidate, &parts);
        self.installation.check(&new)?;
        let state = self.records.state();
        let is_replaced =
            !self.is_bridge && self.config.merged_with(&candidate, &[Part::ControlPlane]) != old;
        let identity =
            is_replaced.then(|| members::moved_identity(&new, state, self.records.moves()?)).transpose()?;
        candidate.store(state)?;

        let mut changed = candidate.describe();
        changed.needs_restart = self.config.adopt(candidate, &parts);
        changed.needs_restart.extend(would_regain_pings(&old, &new).then(|| PINGS_NEED_RESTART.into()));
        changed.overridden = self.config.overridden().to_vec();
        if new.stack != old.stack || sockets.host_dns != self.sockets.host_dns {
            self.datapath.set_services(listeners, &new.stack);
        }
        *self.sockets = sockets;
        Ok((changed, identity))
    }
}

/// Whether a new gateway needs the capability that it gave up when it started as none, and would get it back.
fn would_regain_pings(old: &Settings, new: &Settings) -> bool {
    let lacks_it = needs_raw_sockets_for_ping(new) && !privileges::may_open_raw_sockets();
    lacks_it && old.announce.prefixes.is_empty() && host::is_root()
}
