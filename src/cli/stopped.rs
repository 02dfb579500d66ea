//! Finds out why no node answers: it may have stopped with an error, or be root's and stopped.

use anyhow::anyhow;

use super::log_reader::last_error_in;
use super::managers;
use crate::agent::control::NoNode;
use crate::config::{other_users, paths};

/// Returns a better error in place of one that only says that the default socket is not there.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    let is_default = error.downcast_ref().is_some_and(|NoNode(socket)| *socket == paths::socket());
    match is_default.then(reason).flatten() {
        Some(reason) => anyhow!("no node answers, since {reason}"),
        None => error,
    }
}

fn reason() -> Option<String> {
    if let Some(service) = managers::visible().find(|service| service.is_enabled()) {
        let reason = match service.last_error() {
            None if service.is_active() => "the service is starting its node; try again in a moment".into(),
            None => "the service is stopped; `tunhop service install` starts it".into(),
            Some(error) => format!("the service has stopped with an error: {error}"),
        };
        return Some(if service.is_system() { other_users::with_sudo(&reason) } else { reason });
    }
    if let Some((time, error)) = last_error_in(&paths::state_dir()?) {
        return Some(format!("the detached one has stopped with an error, at {time}: {error}"));
    }
    other_users::only_root_has_joined().then(|| {
        "root's is not running; start it with `sudo tunhop up --detach` or `sudo tunhop service install`"
            .into()
    })
}
