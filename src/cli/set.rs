//! `tunhop set`: changes settings of the node, running or not, and remembers them.

use std::net::Ipv6Addr;

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::{Value, json};

use super::managers;
use super::output::{self, list};
use super::running::{Place, RunningNode};
use crate::agent::configuration::Candidate;
use crate::agent::control::{Changed, Client, PINGS_NEED_RESTART, Question, SetOutcome};
use crate::agent::state::State;
use crate::config::remembered::Change;
use crate::config::{ConfigError, FIREWALL_RULES, harmless, other_users, paths};
use crate::os::process;

#[derive(Args)]
#[command(
    after_help = "`tunhop check` lists every key. A list has commas between its items. With no value, a \
                  list is empty and any other key has its default."
)]
pub struct Options {
    /// A key with its new value, such as peers=vps.example.org
    #[arg(value_name = "KEY=VALUE", value_parser = parse_change, required_unless_present = "unset")]
    changes: Vec<Change>,
    /// Forget what was set for a key; repeatable
    #[arg(long, value_name = "KEY")]
    unset: Vec<String>,
    #[command(flatten)]
    place: Place,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_change(text: &str) -> Result<Change, &'static str> {
    let (key, value) =
        text.split_once('=').ok_or("write KEY=VALUE with no spaces, such as peers=vps.example.org")?;
    // A file has a list in brackets, so people type it that way. The brackets of an IPv6 address stay.
    let starts_with_address =
        |inside: &&str| inside.split(']').next().is_some_and(|first| first.parse::<Ipv6Addr>().is_ok());
    let items = value
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .filter(|inside| !starts_with_address(inside));
    let value = items.map_or(value.into(), |items| items.replace('"', ""));
    Ok(Change { key: key.trim().into(), value: Some(value.trim().into()) })
}

pub fn run(options: &Options) -> Result<()> {
    let forgotten = options.unset.iter().map(|key| Change { key: key.clone(), value: None });
    let changed = apply(&options.place, forgotten.chain(options.changes.clone()).collect())?;
    if options.json {
        return output::json(&json!({"values": changed.values, "needs_restart": changed.needs_restart}));
    }
    for (key, value) in &changed.values {
        let shown = match value {
            // For this key an empty list and no list are opposites.
            Value::Null if key == FIREWALL_RULES => "not set, so members may reach everything".into(),
            Value::Array(rules) if key == FIREWALL_RULES && rules.is_empty() => {
                "none, so only answers are admitted".into()
            }
            Value::String(text) => text.clone(),
            Value::Array(items) => {
                list(items.iter().map(|item| item.as_str().map_or_else(|| item.to_string(), str::to_owned)))
            }
            Value::Null => "none".into(),
            other => other.to_string(),
        };
        output::line(harmless(&format!("{key}: {shown}")))?;
        // A list is replaced whole, which somebody who meant to add to it must see.
        let before =
            changed.undo.iter().rfind(|change| change.key == *key).and_then(|change| change.value.as_ref());
        if let Some(before) = before.filter(|before| value.is_array() && !before.is_empty()) {
            output::note(format_args!("That replaces {}.", harmless(before)));
        }
    }
    Ok(())
}

/// Makes `changes`, and restarts the node if they need that. It tells the user of all that is not in force
/// yet.
pub fn apply(place: &Place, changes: Vec<Change>) -> Result<Changed> {
    let node = place.find()?;
    let mut changed = match &node {
        Some(node) => ask(node, changes)?,
        None => store(place, &changes)?,
    };
    for warning in &changed.warnings {
        output::note(format_args!("warning: {}", harmless(warning)));
    }
    if !changed.overridden.is_empty() {
        output::note(format_args!(
            "The node was started with {}. Leave that out next time, since it beats `tunhop set`.",
            list(&changed.overridden)
        ));
    }
    let Some(node) = node else {
        output::note("No node is running, so this takes effect when one starts.");
        return Ok(changed);
    };
    // With the same flags, a restart would undo what has been set over them. An edit of the file cannot be
    // undone.
    let is_ours = |key: &String| changed.values.contains_key(key) || key == PINGS_NEED_RESTART;
    let is_safe = changed.overridden.is_empty() && changed.needs_restart.iter().all(is_ours);
    if !changed.needs_restart.is_empty() {
        match node.starter().filter(|_| is_safe) {
            Some(start) => restart(&node, start, &mut changed)?,
            None => output::note(format_args!(
                "Restart the node for this to take effect: {}.",
                list(&changed.needs_restart)
            )),
        }
    }
    Ok(changed)
}

fn ask(node: &RunningNode, changes: Vec<Change>) -> Result<Changed> {
    let socket = node
        .socket
        .as_ref()
        .context("the node runs, but not at that socket; name its --socket, or restart it")?;
    match Client::ask(socket, Question::Set(changes))? {
        SetOutcome::Invalid(fault) => Err(ConfigError::new(fault).into()),
        SetOutcome::Changed(changed) => Ok(changed),
    }
}

fn store(place: &Place, changes: &[Change]) -> Result<Changed> {
    let folder = place.folder.path()?;
    if place.is_default()?
        && !other_users::has_joined(&folder)
        && let Some(hint) = other_users::hint_at_state()
    {
        bail!("this user has joined no mesh; {hint}");
    }
    if !place.folder.has_flag() && !place.is_default()? && Some(&folder) == paths::state_dir().as_ref() {
        bail!("no node answers at {}; start it, or name its --state-dir", place.socket()?.display());
    }
    let mut sources = place.folder.sources();
    if place.is_default()? {
        sources.file = sources.file.or_else(|| managers::of_this_user()?.config_file());
    }
    let candidate = Candidate::new(sources, changes)?;
    candidate.store(&State::open(&folder)?)?;
    Ok(candidate.describe())
}

/// If the node does not start with the new values, it gets the old ones back. The user may have no other way
/// in.
fn restart(node: &RunningNode, mut start: impl FnMut() -> Result<()>, changed: &mut Changed) -> Result<()> {
    output::note(format_args!(
        "Restarting the node, for {}.",
        list(std::mem::take(&mut changed.needs_restart))
    ));
    // This command's own terminal may be at the other end of the mesh.
    process::defer_interruptions()?;
    node.stop()?;
    let Err(error) = start() else { return Ok(()) };
    State::open(&changed.state_dir)?.change_settings(&changed.undo)?;
    start().with_context(|| {
        format!("the node starts neither with the new values ({error:#}) nor with the old")
    })?;
    Err(error.context("the node runs with the old values again, since it does not start with the new"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_may_be_in_brackets_and_an_ipv6_address_keeps_its_own() {
        for (typed, value) in [
            ("[a, \"b\"]", "a, b"),
            ("[]", ""),
            ("[::1]", "[::1]"),
            ("[::1]:7,[::2]", "[::1]:7,[::2]"),
            ("a=b", "a=b"),
        ] {
            assert_eq!(parse_change(&format!("peers={typed}")).unwrap().value.unwrap(), value);
        }
    }
}
