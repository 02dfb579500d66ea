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
use crate::config::remembered::Change;
use crate::config::{ConfigError, Settings, Sources, harmless, paths};
use crate::os::{files, host, process};

/// Root's service must not run a file that another user could replace, so it gets a copy here.
const SYSTEM_PROGRAM: &str = "/usr/local/bin/tunhop";
const PACKAGED_UNIT: &str = "/lib/systemd/system/tunhop.service";

/// The system's service cannot see into these.
const HIDDEN_FOLDERS: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];

const UNIT_MODE: u32 = 0o644;
const PROGRAM_MODE: u32 = 0o755;
const WRITABLE_BY_OTHERS: u32 = 0o022;

#[derive(Subcommand)]
pub enum Verb {
    /// Run the node now and at every boot: as a system service for root, else as the user's. Flags are
    /// remembered
    Install(Box<NodeOptions>),
    /// Stop the service and remove it. The node stays a member
    Uninstall,
}

pub fn run(verb: &Verb) -> Result<()> {
    let Some(service) = Service::of_this_user() else {
        bail!(
            "systemd does not run this host; have its own init system or cron's @reboot run `tunhop up \
             --detach`"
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
    let reachable = service.systemctl(&["show-environment"]).ok();
    reachable
        .context("this user has no service manager in this session; use sudo, or log in as that user")?;
    let settings = Settings::load(&sources)?.settings;
    check_places(&settings)?;

    // A node that was started by hand becomes the service, with the settings that it has.
    let running = RunningNode::of_folder(&settings.state_dir);
    let Kept { keys: mut remembered, file } = match &running {
        Some(node) if !node.is_service() => Client::ask(&settings.socket, Question::Remember).context(
            "the running node cannot hand its settings over; stop it with `tunhop down`, and give its flags \
             to this command",
        )?,
        _ => Kept::default(),
    };
    sources.file =
        sources.file.or(file).or_else(|| service.config_file()).map(std::path::absolute).transpose()?;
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

    let mut former = Former::note(service, running.as_ref())?;
    // This command's own terminal may be at the other end of the mesh.
    process::defer_interruptions()?;
    running.iter().try_for_each(RunningNode::stop)?;
    let start = |former: &mut Former| {
        service.stop().ok();
        former.undo = Configuration::load(sources)?.remember(&State::open(&settings.state_dir)?)?;
        write_unit(service, &unit_path, Some(&text))?;
        service.start()
    };
    if let Err(error) = start(&mut former) {
        let restored = former.restore(service, &settings.state_dir);
        let state = restored.map_or_else(
            |error| format!("nor does the node start as before ({error:#})"),
            |()| "so all is as before".into(),
        );
        return Err(error.context(format!("the service does not start, {state}")));
    }
    service.systemctl(&["enable", UNIT])?;
    remembered.extend(former.undo.into_iter().map(|change| change.key));
    if let Some(file) = file {
        output::note(format_args!("The service reads {}.", file.display()));
    }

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

/// How things were before an installation, so that one that fails does not cost a remote user their way in.
struct Former {
    unit: Option<String>,
    /// The changes that lead back to the remembered settings.
    undo: Vec<Change>,
    start: Option<Box<dyn FnMut() -> Result<()>>>,
}

impl Former {
    fn note(service: Service, running: Option<&RunningNode>) -> Result<Self> {
        let unit = fs::read_to_string(service.unit_path()?).ok();
        Ok(Self { unit, undo: Vec::new(), start: running.and_then(RunningNode::starter) })
    }

    fn restore(self, service: Service, state_dir: &Path) -> Result<()> {
        State::open(state_dir)?.change_settings(&self.undo)?;
        service.systemctl(&["reset-failed", UNIT]).ok();
        write_unit(service, &service.unit_path()?, self.unit.as_deref())?;
        self.start.map_or(Ok(()), |mut start| start())
    }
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
    write_unit(service, &unit_path, None)?;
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
            .is_ok_and(|file| file.uid() == host::ROOT_USER_ID && file.mode() & WRITABLE_BY_OTHERS == 0)
    };
    if program == Path::new(SYSTEM_PROGRAM) || program.ancestors().all(is_roots) && !is_hidden(&program) {
        return Ok(program);
    }
    let copy = || files::replace_with_mode(Path::new(SYSTEM_PROGRAM), &fs::read(&program)?, PROGRAM_MODE);
    copy().with_context(|| format!("cannot copy {} to {SYSTEM_PROGRAM}", program.display()))?;
    output::note(format_args!("The service runs a copy of this program, {SYSTEM_PROGRAM}."));
    Ok(SYSTEM_PROGRAM.into())
}

/// Writes the unit, or removes it. If the package has the same, that one is used, since upgrades keep it
/// current.
fn write_unit(service: Service, path: &Path, text: Option<&str>) -> Result<()> {
    let outcome = match text.filter(|text| !(unit::is_as_packaged(text) && Path::new(PACKAGED_UNIT).exists()))
    {
        Some(text) => fs::create_dir_all(path.parent().unwrap_or(path))
            .and_then(|()| files::replace_with_mode(path, text.as_bytes(), UNIT_MODE)),
        None if path.exists() => fs::remove_file(path),
        None => Ok(()),
    };
    outcome.with_context(|| format!("cannot change {}", path.display()))?;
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
