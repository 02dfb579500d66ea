//! `tunhop service`: has systemd run the node now and at every boot, or no longer.

mod unit;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;

use super::options::NodeOptions;
use super::output::{self, list};
use super::running::RunningNode;
use super::started;
use super::systemd::{self, Service, UNIT};
use crate::agent::check_credentials;
use crate::agent::configuration::Configuration;
use crate::agent::control::{Client, Kept, Question};
use crate::agent::state::State;
use crate::config::{ConfigError, Settings, Sources, harmless, paths};
use crate::os::{files, host};

/// Root's service must not run a file that another user could replace, so it gets a copy here.
const SYSTEM_PROGRAM: &str = "/usr/local/bin/tunhop";
const PACKAGED_UNIT: &str = "/lib/systemd/system/tunhop.service";

/// The system's service cannot see into these.
const HIDDEN_FOLDERS: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];

const UNIT_MODE: u32 = 0o644;
const PROGRAM_MODE: u32 = 0o755;
const WRITABLE_BY_ALL: u32 = 0o002;

#[derive(Subcommand)]
pub enum Verb {
    /// Run the node now and at every boot: as a system service for root, else as the user's. Flags are remembered
    Install(Box<NodeOptions>),
    /// Stop the service and remove it. The node stays a member
    Uninstall,
}

pub fn run(verb: &Verb) -> Result<()> {
    let Some(service) = Service::of_this_user() else {
        bail!(
            "systemd does not run this host; have its own init system or cron's @reboot run `tunhop up --detach`"
        );
    };
    match verb {
        Verb::Install(options) => install(service, options.sources()),
        Verb::Uninstall if uninstall(service)? => {
            output::line("The service is removed. The node is still a member.")
        }
        Verb::Uninstall if service == Service::User && Service::System.is_enabled() => {
            bail!("the service is root's; run this with sudo")
        }
        Verb::Uninstall => output::line("No service is installed."),
    }
}

fn install(service: Service, mut sources: Sources) -> Result<()> {
    let unit_path = service.unit_path()?;
    ensure!(is_ours_or_absent(&unit_path), "{} is not tunhop's own; move it away first", unit_path.display());
    let reachable = service.systemctl(&["show-environment"]);
    reachable
        .context("this user has no service manager in this session; log in as that user, or use sudo")?;
    let settings = Settings::load(&sources)?.settings;
    check_places(&settings)?;

    // A node that was started by hand becomes the service, with the settings that it has.
    let running = RunningNode::of_folder(&settings.state_dir);
    let asked = running.as_ref().and_then(|_| Client::ask::<Kept>(&settings.socket, Question::Remember).ok());
    let Kept { keys: mut remembered, file } = asked.unwrap_or_default();
    let system_file =
        Some(PathBuf::from(paths::SYSTEM_CONFIG)).filter(|file| service == Service::System && file.exists());
    sources.file = sources.file.or(file).or(system_file).map(std::path::absolute).transpose()?;
    let loaded = Settings::load(&sources)?;
    check_places(&loaded.settings)?;
    check_credentials(&loaded.settings)?;
    let file = sources.file.clone();
    let text = match service {
        Service::System => {
            unit::for_system(&system_program()?, file.as_deref().map(visible_to_service).transpose()?)?
        }
        Service::User => unit::for_user(&std::env::current_exe()?, file.as_deref(), &settings.state_dir)?,
    };

    let was_enabled = service.is_enabled();
    running.iter().try_for_each(RunningNode::stop)?;
    if service.is_active() {
        service.stop()?;
    }
    remembered.extend(Configuration::load(sources)?.remember(&State::open(&settings.state_dir)?)?);
    write_unit(service, &unit_path, &text)?;
    if let Err(error) = service.start() {
        if !was_enabled {
            uninstall(service)?;
        }
        return Err(error.context("the service does not start"));
    }
    service.systemctl(&["enable", UNIT])?;

    for warning in &loaded.warnings {
        output::note(format_args!("warning: {}", harmless(warning)));
    }
    if !remembered.is_empty() {
        output::note(format_args!("Remembered, as by `tunhop set`: {}.", list(remembered)));
    }

    let when = if service == Service::System || enable_lingering() {
        "at every boot"
    } else {
        "whenever you log in"
    };
    started::report(&settings.socket, &format!("The service starts it {when}."))
}

/// Returns whether there was a service.
pub fn uninstall(service: Service) -> Result<bool> {
    let unit_path = service.unit_path()?;
    let was_there = service.is_enabled() || service.is_active();
    if was_there {
        service.systemctl(&["disable", "--now", UNIT])?;
    }
    if !(unit_path.exists() && is_ours_or_absent(&unit_path)) {
        return Ok(was_there);
    }
    service.systemctl(&["reset-failed", UNIT]).ok();
    fs::remove_file(&unit_path).with_context(|| format!("cannot remove {}", unit_path.display()))?;
    service.systemctl(&["daemon-reload"])?;
    Ok(true)
}

fn is_ours_or_absent(unit_path: &Path) -> bool {
    fs::read(unit_path).map_or(true, |text| text.starts_with(unit::HEADER.as_bytes()))
}

fn check_places(settings: &Settings) -> Result<(), ConfigError> {
    if Some(&settings.state_dir) != paths::state_dir().as_ref() || settings.socket != paths::socket() {
        return Err(ConfigError::new(
            "the service is this user's main node, with the default `state_dir` and `socket`; \
             leave those out, or run a second node with `tunhop up --detach`",
        ));
    }
    Ok(())
}

fn is_hidden(path: &Path) -> bool {
    HIDDEN_FOLDERS.iter().any(|folder| path.starts_with(folder))
}

fn visible_to_service(file: &Path) -> Result<&Path> {
    ensure!(
        !is_hidden(file),
        "the service cannot read {}; move it to {}",
        file.display(),
        paths::SYSTEM_CONFIG
    );
    Ok(file)
}

/// Returns this program, or a copy of it if it is in a place that is not root's alone.
fn system_program() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let is_roots = |path: &Path| {
        path.metadata()
            .is_ok_and(|file| file.uid() == host::ROOT_USER_ID && file.mode() & WRITABLE_BY_ALL == 0)
    };
    if program.ancestors().all(is_roots) && !is_hidden(&program) {
        return Ok(program);
    }
    let copy = || files::replace_with_mode(Path::new(SYSTEM_PROGRAM), &fs::read(&program)?, PROGRAM_MODE);
    copy().with_context(|| format!("cannot copy {} to {SYSTEM_PROGRAM}", program.display()))?;
    output::note(format_args!("The service runs a copy of this program, {SYSTEM_PROGRAM}."));
    Ok(SYSTEM_PROGRAM.into())
}

/// Writes the unit, unless the package has the same. That one is then used, since upgrades keep it current.
fn write_unit(service: Service, path: &Path, text: &str) -> Result<()> {
    if unit::is_as_packaged(text) && Path::new(PACKAGED_UNIT).exists() {
        fs::remove_file(path).ok();
    } else {
        fs::create_dir_all(path.parent().unwrap_or(path))
            .and_then(|()| files::replace_with_mode(path, text.as_bytes(), UNIT_MODE))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    service.systemctl(&["daemon-reload"]).map(drop)
}

/// Has this user's services run from boot on, and returns whether they will.
fn enable_lingering() -> bool {
    let user = host::user_id().to_string();
    let loginctl =
        |arguments: &[&str]| systemd::run(Command::new("loginctl").arg("--no-ask-password").args(arguments));
    loginctl(&["enable-linger", &user]).ok();
    let lingers =
        loginctl(&["show-user", "--value", "--property=Linger", &user]).is_ok_and(|value| value == "yes");
    if !lingers {
        output::note(format_args!("To have it start at boot, run `sudo loginctl enable-linger {user}`."));
    }
    lingers
}
