//! What the commands ask of a service manager.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::os::places;

/// Root's service or this user's, which need not be installed.
pub type Service = &'static dyn Manager;

/// A *definition* is the text that tells the manager what to run, such as a unit.
pub trait Manager {
    fn is_system(&self) -> bool;

    /// Fails if this user could not install the service now.
    fn check_usable(&self) -> Result<()>;

    /// Returns a definition that runs this program. It may first copy that to a safe place.
    fn define(&self, config: Option<&Path>, state_dir: &Path) -> Result<String>;

    /// Returns the definition that is installed.
    fn definition(&self) -> Option<String>;

    /// Installs a definition, or removes it. It neither starts nor enables the service.
    fn set_definition(&self, definition: Option<&str>) -> Result<()>;

    /// Returns the configuration file that the installed definition names.
    fn named_config(&self) -> Option<PathBuf>;

    /// Has it start by itself from now on, and returns when that is.
    fn enable(&self) -> Result<Autostart>;

    /// Stops it and removes it. Returns whether there was a service.
    ///
    /// The default suits a manager that starts every service of which it has a definition.
    fn uninstall(&self) -> Result<bool> {
        let was_there = self.is_enabled();
        if was_there {
            self.stop()?;
            self.set_definition(None)?;
        }
        Ok(was_there)
    }

    /// Whether it starts by itself.
    fn is_enabled(&self) -> bool;

    /// Whether it runs, or is about to be started again.
    fn is_active(&self) -> bool;

    /// Whether `pid` is its node.
    fn runs(&self, pid: u32) -> bool;

    /// Starts it, and returns once the node is ready. If that fails, it is not tried again.
    fn start(&self) -> Result<()>;

    fn stop(&self) -> Result<()>;

    /// Returns the error with which its node has last ended.
    fn last_error(&self) -> Option<String>;

    /// Returns the command that prints its log, unless that is a file in the state folder.
    fn journal(&self, _lines: u32, _follow: bool) -> Option<Command> {
        None
    }

    /// Returns the configuration file that the service reads, or would read if it were installed now.
    fn config_file(&self) -> Option<PathBuf> {
        self.named_config()
            .or_else(|| Some(places::system_config()).filter(|file| self.is_system() && file.exists()))
    }
}

pub enum Autostart {
    AtBoot,
    AtLogin,
}
