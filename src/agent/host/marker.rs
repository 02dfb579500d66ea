//! The file in the state folder that tells the next run which routes this one may have left behind.

use std::path::{Path, PathBuf};

use tracing::warn;

use super::reconciler;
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
    pub fn clean_up(&self, port: u16) {
        self.clean_up_other_port(port);
        // The file may never have been written. No other node can be using this port now.
        if self.port() == Some(port) || reconciler::has_routing(port) {
            self.remove_leftovers(port);
        }
    }

    /// Notes that a node on `port` installs routes. What an earlier run on that port has left stays in force
    /// until the reconciler takes it over, so that a restart opens no gap.
    pub fn claim(&self, port: u16) {
        self.clean_up_other_port(port);
        if let Err(error) = files::replace(&self.0, format!("{PREFIX}{port}\n").as_bytes()) {
            warn!("cannot write {} ({error}); after a crash, start again on port {port}", self.0.display());
        }
    }

    /// Notes that nothing is left.
    pub fn remove(&self) {
        std::fs::remove_file(&self.0).ok();
    }

    fn clean_up_other_port(&self, port: u16) {
        if let Some(other) = self.port().filter(|&other| other != port) {
            self.remove_leftovers(other);
        }
    }

    fn remove_leftovers(&self, port: u16) {
        match reconciler::remove_routing(port) {
            Ok(()) => self.remove(),
            Err(error) => {
                warn!("cannot remove the routes of an earlier run ({error}); start it once as root")
            }
        }
    }

    fn port(&self) -> Option<u16> {
        std::fs::read_to_string(&self.0).ok()?.strip_prefix(PREFIX)?.trim().parse().ok()
    }
}
