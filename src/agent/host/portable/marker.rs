//! Stands in for the record of installed routes, where a node installs none.

use std::path::Path;

use anyhow::{Result, bail};

use crate::agent::host::wanted::Fault;
use crate::config::Settings;

pub struct Marker;

impl Marker {
    pub fn in_folder(_state_dir: &Path) -> Self {
        Self
    }

    /// The settings refuse this first, and say what to do instead.
    pub fn check_routing(
        &self,
        _: &Settings,
        _can_configure: bool,
        _port: u16,
        _tun: Option<&str>,
    ) -> Result<()> {
        bail!("cannot install routes with {}", crate::os::NAME)
    }

    pub fn clean_up(&self, _port: u16, _tun: Option<&str>) {}

    pub fn claim(&self, _port: u16, _tun: Option<&str>) {}

    pub fn remove_with_routes(&self) -> Result<()> {
        Ok(())
    }

    pub fn remove(&self) {}
}

pub fn leftovers(_own_port: Option<u16>) -> impl Iterator<Item = Fault> {
    std::iter::empty()
}

pub fn kill_switch_remains() -> bool {
    false
}
