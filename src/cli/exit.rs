//! `tunhop exit`: lists the exits, or picks one and remembers it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;
use serde_json::json;

use super::output::{self, list, table};
use super::phrases::{HOW_TO_OFFER, describe_absence, describe_delay, describe_exit};
use super::running::Place;
use super::set;
use super::waiting::wait_for;
use crate::agent::HostTraffic;
use crate::agent::control::{Client, Question, Status};
use crate::config::remembered::Change;
use crate::config::{ConfigError, Setting};
use crate::node::status::{Member, MemberPath};
use crate::node::{Exit, is_default_route};
use crate::trust::Name;

/// A node that has just started gets this long to hear of the exit, and then to put its routes in place.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Options {
    /// A member's name, auto for the nearest exit, or none. Without this, the exits are listed
    #[arg(value_name = "NAME", value_parser = Exit::parse)]
    choice: Option<Exit>,
    /// On Linux: send the whole host's traffic and DNS there, until `tunhop exit none`. Otherwise only the
    /// proxy, forwards and `tunhop exec` use it
    #[arg(long, requires = "choice")]
    all_traffic: bool,
    #[command(flatten)]
    place: Place,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let Some(choice) = &options.choice else { return show(options, &options.place.socket()?) };
    if options.all_traffic && *choice == Exit::None {
        bail!(ConfigError::new("--all-traffic needs an exit; `tunhop exit none` alone moves the host back"));
    }
    let socket = options.place.find()?.and_then(|node| node.socket);
    if let (Some(socket), Exit::Named(name)) = (&socket, choice) {
        check_offer(socket, name)?;
    }
    let change = |key: &str, value: &str| Change { key: key.into(), value: Some(value.into()) };
    let mut changes = vec![change("gateways.exit", choice.show().as_str().unwrap_or_default())];
    if options.all_traffic || *choice == Exit::None {
        changes.push(change("gateways.all_traffic", &options.all_traffic.to_string()));
    }
    let changed = set::apply(&options.place, changes)?;
    let Some(socket) = socket else {
        return if options.json {
            output::json(&json!({"exit": null, "choice": changed.values["gateways.exit"]}))
        } else {
            Ok(())
        };
    };
    let is_in_force = |status: Status| match choice {
        Exit::None => status.exit.is_none() && status.exit_traffic == Some(HostTraffic::None),
        _ if options.all_traffic && status.exit_traffic != Some(HostTraffic::All) => false,
        Exit::Auto => status.exit.is_some(),
        Exit::Named(name) => status.exit.is_some_and(|exit| name.is(&exit)),
    };
    wait_for(PATIENCE, || Client::ask(&socket, Question::Status).is_ok_and(is_in_force));
    show(options, &socket)?;
    let status: Status = Client::ask(&socket, Question::Status)?;
    if options.all_traffic && status.exit_traffic != Some(HostTraffic::All) {
        bail!("not all of the host's traffic goes to the exit yet; see `tunhop doctor`");
    }
    Ok(())
}

/// Refuses an exit that would leave the user without the Internet.
fn check_offer(socket: &Path, name: &Name) -> Result<()> {
    let members = || Client::ask::<Vec<Member>>(socket, Question::Members);
    let is_meant = |member: &Member| name.is(&member.name) && !member.revoked;
    let is_offered =
        |members: Vec<Member>| members.iter().any(|member| is_meant(member) && member.offers_exit());
    members()?;
    if wait_for(PATIENCE, || members().is_ok_and(is_offered)) {
        return Ok(());
    }
    let members = members()?;
    match members.iter().filter(|member| is_meant(member)).max_by_key(|member| member.reachable) {
        None => {
            let exits = list(members.iter().filter(|member| member.offers_exit()).map(|member| &member.name));
            bail!("no member is called {name}; exits on offer: {exits}. `tunhop exit none` uses no exit")
        }
        Some(member) if !member.reachable => {
            bail!(
                "{name} is {}; start it, or choose it for later with `tunhop set gateways.exit={name}`",
                describe_absence(member)
            )
        }
        Some(member) if member.invited && !member.grants.iter().copied().any(is_default_route) => {
            bail!(
                "{name} offers no exit, and its invitation allows none; {HOW_TO_OFFER} there says how to \
                 get one that does"
            )
        }
        Some(_) => {
            bail!("{name} offers no exit; run {HOW_TO_OFFER} there, and `tunhop doctor` if that was done")
        }
    }
}

fn show(options: &Options, socket: &Path) -> Result<()> {
    let status: Status = Client::ask(socket, Question::Status)?;
    let mut exits: Vec<Member> = Client::ask(socket, Question::Members)?;
    exits.retain(|member| member.offers_exit() && member.path != MemberPath::Own);
    if options.json {
        return output::json(&json!({
            "exit": status.exit,
            "choice": status.exit_choice,
            "traffic": status.exit_traffic,
            "problem": status.exit_problem,
            "exits": exits,
        }));
    }
    ensure!(status.exit_traffic.is_some(), describe_exit(&status));
    if options.choice.is_none() && exits.is_empty() {
        output::line(format_args!("No member offers an exit. To offer one, run\n{HOW_TO_OFFER} there."))?;
    } else if options.choice.is_none() {
        let row = |exit: &Member| {
            let address = list(exit.addresses.first().map(|address| address.ip()));
            let mark = if status.exit.as_ref() == Some(&exit.name) { "in use" } else { "" };
            [exit.name.clone(), address, describe_delay(exit), mark.into()]
        };
        output::line(table(&["NAME", "ADDRESS", "DELAY", ""], exits.iter().map(row)))?;
    }
    output::line(output::advice(describe_exit(&status)))
}
