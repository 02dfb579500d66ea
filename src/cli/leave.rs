//! `tunhop leave`: stops the node, removes its service, and deletes its keys and settings.

use std::io::{IsTerminal, stdin};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use clap::Args;

use super::enrolment::warn_of_packaged_secret;
use super::managers;
use super::options::StateFolder;
use super::output;
use super::running::RunningNode;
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
    // A node that ran from TUNHOP_INVITATION has no key here, but may have left routes and settings.
    let has_run_here = is_default && folder.exists();
    if !has_identity && !has_run_here && node.is_none() {
        clean_up_after(&folder)?;
        if let Some(hint) = other_users::hint_at_state().filter(|_| is_default) {
            bail!("this user has joined no mesh; {hint}");
        }
        return output::line(format_args!("{} holds no mesh.", folder.display()));
    }
    if !options.yes {
        confirm(&folder)?;
    }
    let invitation = joined::read(&folder).ok().flatten();
    if let Some(service) = managers::of_this_user().filter(|_| is_default) {
        service.uninstall()?;
    }
    RunningNode::of_folder(&folder).iter().try_for_each(RunningNode::stop)?;
    let state = State::open(&folder)?;
    clean_up_after(&folder)?;
    state.erase()?;
    let stays_with_another = is_default && other_users::one_with_state().is_some();
    if let Some(name) =
        invitation.filter(|_| !stays_with_another).as_ref().map(|invitation| invitation.certificate.name())
    {
        output::note(format_args!(
            "Its invitation stays valid until a holder of the secret runs `tunhop revoke {name}`. That also \
             shuts out any other host that uses it."
        ));
    }
    warn_of_packaged_secret(&folder);
    match other_users::one_with_state().filter(|_| is_default) {
        Some((user, _)) => output::line(format_args!(
            "This user has left the mesh. The node of {user} is a separate one, and stays."
        )),
        None if is_default => output::line("This host has left the mesh."),
        None => output::line(format_args!("The node of {} has left the mesh.", folder.display())),
    }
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
