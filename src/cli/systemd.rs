//! Asks systemd about this user's tunhop.service, and starts and stops it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::config::paths;
use crate::os::host;

pub const UNIT: &str = "tunhop.service";

/// A unit of ours has its configuration file after this, on a line of its own.
pub const CONFIG_COMMENT: &str = "# Configuration: ";

/// This exists if systemd has booted the host (sd_booted(3)).
const SIGN_OF_SYSTEMD: &str = "/run/systemd/system";

/// The service, which need not be installed.
#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    System,
    User,
}

impl Service {
    /// Returns `None` on a host that systemd does not run.
    pub fn of_this_user() -> Option<Self> {
        Path::new(SIGN_OF_SYSTEMD).exists().then(|| if host::is_root() { Self::System } else { Self::User })
    }

    /// Yields the services whose node this user may be asking about: the user's own, and then root's.
    pub fn visible() -> impl Iterator<Item = Self> {
        let own = Self::of_this_user();
        own.into_iter().chain((own == Some(Self::User)).then_some(Self::System))
    }

    /// Returns the place of the unit that `tunhop service install` writes.
    pub fn unit_path(self) -> Result<PathBuf> {
        Ok(match self {
            Self::System => Path::new("/etc/systemd/system").join(UNIT),
            Self::User => {
                paths::user_config_dir().context("HOME is not set")?.join("systemd/user").join(UNIT)
            }
        })
    }

    /// Returns the configuration file that the service reads, or would read if it were installed now.
    pub fn config_file(self) -> Option<PathBuf> {
        let unit =
            self.unit_path().ok().and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default();
        let in_unit = unit.lines().find_map(|line| line.strip_prefix(CONFIG_COMMENT)).map(PathBuf::from);
        in_unit.or_else(|| {
            Some(PathBuf::from(paths::SYSTEM_CONFIG)).filter(|file| self == Self::System && file.exists())
        })
    }

    pub fn runs(self, pid: u32) -> bool {
        self.property("MainPID") == pid.to_string()
    }

    /// Whether it runs, or is about to be started again.
    pub fn is_active(self) -> bool {
        ["active", "activating", "reloading", "deactivating"].contains(&self.property("ActiveState").as_str())
    }

    /// Whether it starts at boot.
    pub fn is_enabled(self) -> bool {
        self.property("UnitFileState") == "enabled"
    }

    /// Starts it, and returns once the node is ready. If that fails, it is not tried again.
    pub fn start(self) -> Result<()> {
        let Err(error) = self.systemctl(&["start", UNIT]) else { return Ok(()) };
        let cause = self.property("StatusText");
        self.stop()?;
        if cause.is_empty() { Err(error.context("`tunhop logs` may say why")) } else { bail!(cause) }
    }

    pub fn stop(self) -> Result<()> {
        self.systemctl(&["stop", UNIT]).map(drop)
    }

    /// Returns the command that prints its log.
    pub fn journal(self) -> Command {
        let mut command = Command::new("journalctl");
        command.args(["--no-pager", if self == Self::User { "--user-unit" } else { "--unit" }, UNIT]);
        command
    }

    /// Returns an empty text if systemd cannot be asked.
    pub fn property(self, name: &str) -> String {
        self.systemctl(&["show", "--value", "--property", name, UNIT]).unwrap_or_default()
    }

    pub fn systemctl(self, arguments: &[&str]) -> Result<String> {
        let scope = if self == Self::User { "--user" } else { "--system" };
        run(Command::new("systemctl").args([scope, "--no-ask-password"]).args(arguments))
    }
}

/// Returns the output of one of systemd's commands, or fails with its message.
pub fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        bail!("{program}: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
