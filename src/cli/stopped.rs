//! Finds out why no node answers: it may have stopped with an error, or be root's and stopped.

use anyhow::anyhow;

use super::systemd::Service;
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
    if let Some(service) = Service::visible().find(|service| service.is_enabled()) {
        let reason = match service.property("StatusText") {
            error if error.is_empty() => "the service is stopped; `tunhop service install` starts it".into(),
            error => format!("the service has stopped with an error: {error}"),
        };
        return Some(if service == Service::System { other_users::with_sudo(&reason) } else { reason });
    }
    let folder = paths::state_dir()?;
    let [log, _] = paths::logs(&folder);
    let log = std::fs::read_to_string(log).unwrap_or_default();
    if let Some((time, error)) = log.lines().last().and_then(|line| line.split_once(" ERROR ")) {
        return Some(format!("the detached one has stopped with an error, at {time}: {error}"));
    }
    other_users::only_root_has_joined().then(|| {
        "root's is not running; start it with `sudo tunhop up --detach` or `sudo tunhop service install`"
            .into()
    })
}
