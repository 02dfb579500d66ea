//! `tunhop leave`: stops the node, removes its service, and deletes its keys and settings.

use std::io::{IsTerminal, stdin};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::options::StateFolder;
use super::running::RunningNode;
use super::systemd::Service;
use super::{output, service};
use crate::agent::clean_up_after;
use crate::agent::state::{self, State};
use crate::config::{ConfigError, joined, other_users, paths, secret};

#[derive(Args)]
pub struct Options {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    folder: StateFolder,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = options.folder.path()?;
    let is_default = Some(&folder) == paths::state_dir().as_ref();
    let node = RunningNode::of_folder(&folder);
    let has_identity = other_users::has_joined(&folder) || !matches!(state::stored_key(&folder), Ok(None));
    if !has_identity && node.is_none() {
        if let Some(hint) = other_users::hint_at_state().filter(|_| is_default) {
            bail!("this user has joined no mesh; {hint}");
        }
        return output::line(format_args!("{} holds no mesh.", folder.display()));
    }
    if !options.yes {
        confirm(&folder)?;
    }
    let invitation = joined::read(&folder).ok().flatten();
    if let Some(service) = Service::of_this_user().filter(|_| is_default) {
        service::uninstall(service)?;
    }
    RunningNode::of_folder(&folder).iter().try_for_each(RunningNode::stop)?;
    let state = State::open(&folder)?;
    clean_up_after(&folder)?;
    state.erase()?;
    if let Some(name) = invitation.as_ref().map(|invitation| invitation.certificate.name()) {
        output::note(format_args!(
            "Its invitation stays valid until a holder of the secret runs `tunhop revoke {name}`."
        ));
    }
    output::line("This host has left the mesh.")
}

fn confirm(folder: &Path) -> Result<()> {
    let mut loss = format!("this stops the node, and deletes its key and settings in {}", folder.display());
    if secret::stored_path(folder).exists() {
        loss += ", with the mesh's secret. Without another copy of that, nobody can invite or revoke again";
    }
    if !stdin().is_terminal() {
        bail!(ConfigError::new(format_args!("{loss}; add --yes to go on")));
    }
    output::note(format_args!("warning: {loss}. Leave the mesh? [y/N]"));
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing has changed");
    Ok(())
}
