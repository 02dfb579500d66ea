//! Has the Service Control Manager of Windows run the node, as the system's own account.
//!
//! A definition is the program's path, and on a second line that of any configuration file.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use windows_service::service::{
    Service as Handle, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl,
    ServiceFailureActions, ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState,
    ServiceStatus, ServiceType,
};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use crate::cli::log_reader::last_error_in;
use crate::cli::managers::manager::{Autostart, Manager, Service};
use crate::cli::managers::readiness;
use crate::cli::waiting::wait_for;
use crate::cli::{detached, output};
use crate::os::process::{Process, SERVICE_NAME};
use crate::os::tun::WINTUN;
use crate::os::{files, host, places};

pub const NO_MANAGER: &str = "only an administrator can have a service; run this as administrator, or put a \
                              shortcut to `tunhop up --detach` into shell:startup";

const RESTART_DELAY: Duration = Duration::from_secs(2);
const STOP_PATIENCE: Duration = Duration::from_secs(15);

pub fn of_system() -> Option<Service> {
    Some(&ControlManager)
}

pub fn of_this_user() -> Option<Service> {
    of_system().filter(|_| host::is_root())
}

struct ControlManager;

impl Manager for ControlManager {
    fn is_system(&self) -> bool {
        true
    }

    fn check_usable(&self) -> Result<()> {
        connect(ServiceManagerAccess::CREATE_SERVICE).map(drop)
    }

    fn define(&self, config: Option<&Path>, _state_dir: &Path) -> Result<String> {
        let program = system_program()?.display().to_string();
        Ok(config.map_or(program.clone(), |config| format!("{program}\n{}", config.display())))
    }

    fn definition(&self) -> Option<String> {
        let command = open(ServiceAccess::QUERY_CONFIG).ok()?.query_config().ok()?.executable_path;
        let command = command.to_string_lossy();
        // No path has a quotation mark of its own.
        let (program, flags) = command.rsplit_once(&format!(" up --{}", detached::FLAG))?;
        let paths = [program].into_iter().chain(flags.strip_prefix(" --config "));
        Some(Vec::from_iter(paths.map(|path| path.trim_matches('"'))).join("\n"))
    }

    fn set_definition(&self, definition: Option<&str>) -> Result<()> {
        let existing = open(ServiceAccess::ALL_ACCESS);
        let Some(definition) = definition else {
            return existing.map_or(Ok(()), |service| Ok(service.delete()?));
        };
        let info = describe(definition);
        let service = match existing {
            Ok(service) => service.change_config(&info).map(|()| service)?,
            Err(_) => connect(ServiceManagerAccess::CREATE_SERVICE)?
                .create_service(&info, ServiceAccess::ALL_ACCESS)?,
        };
        service.set_description("A mesh VPN that routes with OLSR and forwards in userspace")?;
        // The manager repeats the last action for all further failures.
        service.update_failure_actions(ServiceFailureActions {
            reset_period: ServiceFailureResetPeriod::Never,
            reboot_msg: None,
            command: None,
            actions: Some(vec![ServiceAction {
                action_type: ServiceActionType::Restart,
                delay: RESTART_DELAY,
            }]),
        })?;
        Ok(())
    }

    fn named_config(&self) -> Option<PathBuf> {
        self.definition()?.lines().nth(1).map(PathBuf::from)
    }

    /// From here on the node is also started again if it ends with an error, and not only if it crashes.
    fn enable(&self) -> Result<Autostart> {
        restart_after_errors(true);
        Ok(Autostart::AtBoot)
    }

    fn is_enabled(&self) -> bool {
        self.definition().is_some()
    }

    fn is_active(&self) -> bool {
        status().is_some_and(|status| status.current_state != ServiceState::Stopped)
    }

    fn runs(&self, pid: u32) -> bool {
        status().is_some_and(|status| status.process_id == Some(pid))
    }

    fn start(&self) -> Result<()> {
        // A start that fails is not to be repeated behind the back of whoever puts the old settings back.
        restart_after_errors(false);
        open(ServiceAccess::START)?.start::<&str>(&[])?;
        readiness::wait(self, || self.is_active())?;
        self.enable().map(drop)
    }

    fn stop(&self) -> Result<()> {
        if !self.is_active() {
            return Ok(());
        }
        let node = status().and_then(|status| Process::find(status.process_id?));
        open(ServiceAccess::STOP)?.stop()?;
        let has_ended = || !self.is_active() && node.is_none_or(|node| !node.is_running());
        ensure!(wait_for(STOP_PATIENCE, has_ended), "the service does not stop");
        Ok(())
    }

    fn last_error(&self) -> Option<String> {
        last_error_in(&places::system_state_dir()).map(|(_, error)| error)
    }
}

fn connect(access: ServiceManagerAccess) -> Result<ServiceManager> {
    ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT | access)
        .context("cannot reach the Service Control Manager")
}

fn open(access: ServiceAccess) -> Result<Handle> {
    Ok(connect(ServiceManagerAccess::CONNECT)?.open_service(SERVICE_NAME, access)?)
}

fn status() -> Option<ServiceStatus> {
    open(ServiceAccess::QUERY_STATUS).ok()?.query_status().ok()
}

fn restart_after_errors(is_wanted: bool) {
    if let Ok(service) = open(ServiceAccess::CHANGE_CONFIG | ServiceAccess::START) {
        service.set_failure_actions_on_non_crash_failures(is_wanted).ok();
    }
}

fn describe(definition: &str) -> ServiceInfo {
    let mut paths = definition.lines();
    let executable_path = paths.next().unwrap_or_default().into();
    let mut launch_arguments = vec!["up".into(), format!("--{}", detached::FLAG).into()];
    launch_arguments.extend(paths.flat_map(|config| ["--config".into(), config.into()]));
    ServiceInfo {
        name: SERVICE_NAME.into(),
        display_name: SERVICE_NAME.into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path,
        launch_arguments,
        dependencies: Vec::new(),
        account_name: None,
        account_password: None,
    }
}

/// Returns the place that only administrators can write, with a copy of this program and of Wintun in it.
fn system_program() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let place = places::system_program();
    let copy = || {
        fs::create_dir_all(files::folder_of(&place))?;
        replace(&program, &place)?;
        let wintun = program.with_file_name(WINTUN);
        if wintun.exists() { replace(&wintun, &place.with_file_name(WINTUN)) } else { Ok(()) }
    };
    if fs::canonicalize(&program).ok() != fs::canonicalize(&place).ok() {
        copy().with_context(|| format!("cannot copy {} to {}", program.display(), place.display()))?;
        output::note(format_args!("The service runs a copy of this program, {}.", place.display()));
    }
    Ok(place)
}

/// A file that is running can be renamed, though not overwritten.
fn replace(source: &Path, target: &Path) -> std::io::Result<()> {
    let content = fs::read(source)?;
    if fs::read(target).is_ok_and(|present| present == content) {
        return Ok(());
    }
    let former = target.with_added_extension("old");
    fs::rename(target, &former).ok();
    fs::write(target, content)?;
    fs::remove_file(former).ok();
    Ok(())
}
