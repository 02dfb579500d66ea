//! Has launchd run the node: as a daemon for root, and otherwise as an agent of the user's.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::cli::log_reader::last_error_in;
use crate::cli::managers::definition_file::{self, TEXT_MODE, run};
use crate::cli::managers::manager::{Autostart, Manager, Service};
use crate::cli::managers::plist::{self, LABEL};
use crate::cli::managers::readiness;
use crate::cli::waiting::wait_for;
use crate::os::{host, places};

pub const NO_MANAGER: &str = "launchd does not run this host";

/// launchd kills a node that has not ended 20 s after its signal.
const STOP_PATIENCE: Duration = Duration::from_secs(25);

pub fn of_system() -> Option<Service> {
    Some(&Launchd::Daemon)
}

pub fn of_this_user() -> Option<Service> {
    if host::is_root() { of_system() } else { Some(&Launchd::Agent) }
}

#[derive(Clone, Copy, PartialEq)]
enum Launchd {
    Daemon,
    Agent,
}

impl Launchd {
    fn plist_path(self) -> Result<PathBuf> {
        let folder = match self {
            Self::Daemon => "/Library/LaunchDaemons".into(),
            Self::Agent => places::home().context("HOME is not set")?.join("Library/LaunchAgents"),
        };
        Ok(folder.join(format!("{LABEL}.plist")))
    }

    fn domain(self) -> String {
        if self == Self::Daemon { "system".into() } else { format!("gui/{}", host::user_id()) }
    }

    fn launchctl(self, verb: &str) -> Result<String> {
        run(Command::new("launchctl").args([verb, &format!("{}/{LABEL}", self.domain())]))
    }

    fn pid(self) -> Option<u32> {
        self.launchctl("print")
            .ok()?
            .lines()
            .find_map(|line| line.trim().strip_prefix("pid = ")?.parse().ok())
    }
}

impl Manager for Launchd {
    fn is_system(&self) -> bool {
        *self == Self::Daemon
    }

    fn check_usable(&self) -> Result<()> {
        definition_file::refuse_foreign(&self.plist_path()?, plist::HEADER)?;
        let reachable = run(Command::new("launchctl").args(["print", &self.domain()])).ok().map(drop);
        reachable.context("this user is not logged in at the screen; use sudo, or log in as that user")
    }

    fn define(&self, config: Option<&Path>, state_dir: &Path) -> Result<String> {
        let program = if self.is_system() {
            definition_file::system_program(|_| false)?
        } else {
            std::env::current_exe()?
        };
        plist::job(&program, config, state_dir)
    }

    fn definition(&self) -> Option<String> {
        std::fs::read_to_string(self.plist_path().ok()?).ok()
    }

    fn set_definition(&self, definition: Option<&str>) -> Result<()> {
        definition_file::write(&self.plist_path()?, definition, TEXT_MODE)
    }

    fn named_config(&self) -> Option<PathBuf> {
        plist::config_in(&self.definition()?)
    }

    /// launchd loads every job in its folders.
    fn enable(&self) -> Result<Autostart> {
        Ok(if self.is_system() { Autostart::AtBoot } else { Autostart::AtLogin })
    }

    fn is_enabled(&self) -> bool {
        self.plist_path().is_ok_and(|path| definition_file::is_ours(&path, plist::HEADER))
    }

    fn is_active(&self) -> bool {
        self.launchctl("print").is_ok()
    }

    fn runs(&self, pid: u32) -> bool {
        self.pid() == Some(pid)
    }

    fn start(&self) -> Result<()> {
        // A job that somebody has once disabled would not load.
        self.launchctl("enable").ok();
        run(Command::new("launchctl").args(["bootstrap", &self.domain()]).arg(self.plist_path()?))?;
        readiness::wait(self, || self.pid().is_some())
    }

    fn stop(&self) -> Result<()> {
        if self.is_active() {
            // This reports an error while the node is still ending.
            self.launchctl("bootout").ok();
            ensure!(wait_for(STOP_PATIENCE, || !self.is_active()), "launchd does not stop the service");
        }
        Ok(())
    }

    fn last_error(&self) -> Option<String> {
        let state_dir = if self.is_system() { places::system_state_dir() } else { places::user_state_dir()? };
        last_error_in(&state_dir).map(|(_, error)| error)
    }
}
