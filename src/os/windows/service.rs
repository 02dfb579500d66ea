//! The node's side of the Service Control Manager.

use std::ffi::OsString;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use windows_service::service::{
    ServiceControl, ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult, ServiceStatusHandle};
use windows_service::{define_windows_service, service_dispatcher};

use super::stop_event::StopEvent;
use crate::sync::lock;

pub const SERVICE_NAME: &str = "tunhop";

const FAILED_STATUS: u32 = 1;

/// The manager calls `serve` with no argument of ours, so that finds its way to the main thread here.
static STARTED: Mutex<Option<mpsc::Sender<Option<ServiceStatusHandle>>>> = Mutex::new(None);

define_windows_service!(service_main, serve);

/// Runs the `node` of a process that has no terminal. If the manager has started the process, it is told when
/// the node runs and how it has ended, and may stop it.
pub fn run_in_background<E>(node: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
    let (sender, started) = mpsc::channel();
    *lock(&STARTED) = Some(sender.clone());
    // This fails at once in a process that is no service, and otherwise lasts until the service has stopped.
    std::thread::spawn(move || {
        service_dispatcher::start(SERVICE_NAME, service_main).ok();
        sender.send(None).ok();
    });
    let Some(manager) = started.recv().ok().flatten() else { return node() };
    report(manager, ServiceState::Running, ServiceExitCode::NO_ERROR);
    let outcome = node();
    let status = if outcome.is_ok() {
        ServiceExitCode::NO_ERROR
    } else {
        ServiceExitCode::ServiceSpecific(FAILED_STATUS)
    };
    report(manager, ServiceState::Stopped, status);
    outcome
}

fn serve(_arguments: Vec<OsString>) {
    let register = |stop: StopEvent| {
        let handle_control = move |control| match control {
            ServiceControl::Stop | ServiceControl::Shutdown if stop.set().is_ok() => {
                ServiceControlHandlerResult::NoError
            }
            ServiceControl::Interrogate => ServiceControlHandlerResult::NoError,
            _ => ServiceControlHandlerResult::NotImplemented,
        };
        service_control_handler::register(SERVICE_NAME, handle_control).ok()
    };
    let manager = StopEvent::of_this_process().ok().and_then(register);
    lock(&STARTED).take().and_then(|sender| sender.send(manager).ok());
    // Some managers take the end of this thread for the end of the service.
    loop {
        std::thread::park();
    }
}

fn report(manager: ServiceStatusHandle, current_state: ServiceState, exit_code: ServiceExitCode) {
    let status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state,
        controls_accepted: ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN,
        exit_code,
        checkpoint: 0,
        wait_hint: Duration::ZERO,
        process_id: None,
    };
    manager.set_service_status(status).ok();
}
