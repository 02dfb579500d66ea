//! Asks systemd about tunhop.service, and installs, starts and stops it.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::unit;
use crate::cli::managers::definition_file::{self, TEXT_MODE, run};
use crate::cli::managers::manager::{Autostart, Manager};
use crate::cli::output;
use crate::os::{host, places};

const UNIT: &str = "tunhop.service";
const PACKAGED_UNIT: &str = "/lib/systemd/system/tunhop.service";
/// The system's service cannot see into these.
const HIDDEN_FOLDERS: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];

/// Whether systemd has booted the host (sd_booted(3)).
pub fn has_booted() -> bool {
    Path::new("/run/systemd/system").exists()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Systemd {
    System,
    User,
}

impl Systemd {
    /// Returns the place of the unit that `tunhop service install` writes.
    fn unit_path(self) -> Result<PathBuf> {
        Ok(match self {
            Self::System => Path::new("/etc/systemd/system").join(UNIT),
            Self::User => {
                places::user_config_dir().context("HOME is not set")?.join("systemd/user").join(UNIT)
            }
        })
    }

    /// Returns an empty text if systemd cannot be asked.
    fn property(self, name: &str) -> String {
        self.systemctl(&["show", "--value", "--property", name, UNIT]).unwrap_or_default()
    }

    fn systemctl(self, arguments: &[&str]) -> Result<String> {
        let scope = if self == Self::User { "--user" } else { "--system" };
        run(Command::new("systemctl").args([scope, "--no-ask-password"]).args(arguments))
    }
}

impl Manager for Systemd {
    fn is_system(&self) -> bool {
        *self == Self::System
    }

    fn check_usable(&self) -> Result<()> {
        definition_file::refuse_foreign(&self.unit_path()?, unit::HEADER)?;
        let reachable = self.systemctl(&["show-environment"]).ok().map(drop);
        reachable
            .context("this user has no service manager in this session; use sudo, or log in as that user")
    }

    fn define(&self, config: Option<&Path>, state_dir: &Path) -> Result<String> {
        if *self == Self::User {
            return unit::for_user(&std::env::current_exe()?, config, state_dir);
        }
        let program = definition_file::system_program(is_hidden)?;
        if let Some(file) = config {
            let usual = places::system_config();
            ensure!(
                !is_hidden(file),
                "the service cannot read {}; move it to {}",
                file.display(),
                usual.display()
            );
        }
        unit::for_system(&program, config)
    }

    fn definition(&self) -> Option<String> {
        std::fs::read_to_string(self.unit_path().ok()?).ok()
    }

    /// If the package has the same unit, that one is used, since upgrades keep it current.
    fn set_definition(&self, definition: Option<&str>) -> Result<()> {
        self.systemctl(&["reset-failed", UNIT]).ok();
        let text =
            definition.filter(|text| !(unit::is_as_packaged(text) && Path::new(PACKAGED_UNIT).exists()));
        definition_file::write(&self.unit_path()?, text, TEXT_MODE)?;
        self.systemctl(&["daemon-reload"]).map(drop)
    }

    fn named_config(&self) -> Option<PathBuf> {
        self.definition()?.lines().find_map(|line| line.strip_prefix(unit::CONFIG_COMMENT)).map(PathBuf::from)
    }

    fn enable(&self) -> Result<Autostart> {
        self.systemctl(&["enable", UNIT])?;
        Ok(if self.is_system() || enable_lingering() { Autostart::AtBoot } else { Autostart::AtLogin })
    }

    fn uninstall(&self) -> Result<bool> {
        let is_ours = definition_file::is_ours(&self.unit_path()?, unit::HEADER);
        let was_there = self.is_enabled() || self.is_active();
        if was_there {
            self.systemctl(&["disable", "--now", UNIT])?;
        }
        if is_ours {
            self.set_definition(None)?;
        }
        Ok(was_there || is_ours)
    }

    fn is_enabled(&self) -> bool {
        self.property("UnitFileState") == "enabled"
    }

    fn is_active(&self) -> bool {
        ["active", "activating", "reloading", "deactivating"].contains(&self.property("ActiveState").as_str())
    }

    fn runs(&self, pid: u32) -> bool {
        self.property("MainPID") == pid.to_string()
    }

    fn start(&self) -> Result<()> {
        let Err(error) = self.systemctl(&["start", UNIT]) else { return Ok(()) };
        let cause = self.last_error();
        self.stop()?;
        if let Some(cause) = cause { bail!(cause) } else { Err(error.context("`tunhop logs` may say why")) }
    }

    fn stop(&self) -> Result<()> {
        self.systemctl(&["stop", UNIT]).map(drop)
    }

    fn last_error(&self) -> Option<String> {
        Some(self.property("StatusText")).filter(|text| !text.is_empty())
    }

    fn journal(&self, lines: u32, follow: bool) -> Option<Command> {
        let mut command = Command::new("journalctl");
        command.args(["--no-pager", if self.is_system() { "--unit" } else { "--user-unit" }, UNIT]);
        command.args(follow.then_some("--follow")).args(["-n", &lines.to_string()]);
        Some(command)
    }
}

fn is_hidden(path: &Path) -> bool {
    HIDDEN_FOLDERS.iter().any(|folder| path.starts_with(folder))
}

/// Has this user's services run from boot on, and returns whether they will.
fn enable_lingering() -> bool {
    let user = host::user_id().to_string();
    let loginctl =
        |arguments: &[&str]| run(Command::new("loginctl").arg("--no-ask-password").args(arguments));
    loginctl(&["enable-linger", &user]).ok();
    let lingers =
        loginctl(&["show-user", "--value", "--property=Linger", &user]).is_ok_and(|value| value == "yes");
    if !lingers {
        output::note(format_args!("To have it start at boot, run `sudo loginctl enable-linger {user}`."));
    }
    lingers
}
