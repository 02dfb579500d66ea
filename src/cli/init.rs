//! `tunhop init`: makes a new mesh, and keeps its secret in the state folder.

use anyhow::{Result, ensure};
use clap::Args;

use super::enrolment::{FirstSettings, Member};
use super::options::StateOptions;
use super::output;
use crate::agent::state::State;
use crate::config::{other_users, secret};
use crate::os::host;
use crate::trust::Secret;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    first: FirstSettings,
    #[command(flatten)]
    state: StateOptions,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = options.state.folder.path()?;
    let refuse_second_mesh = || {
        ensure!(
            !other_users::has_joined(&folder),
            "{} holds a mesh already; use that one, or run `tunhop leave` first",
            folder.display()
        );
        Ok(())
    };
    // A running node holds the lock, and is no reason to say anything else.
    refuse_second_mesh()?;
    let state = State::open(&folder)?;
    refuse_second_mesh()?;
    options.first.store(&state)?;
    state.store_secret(&Secret::from_random(host::random()))?;
    let member = Member::read(&folder, &state)?;
    if let Some((user, _)) = other_users::one_with_state().filter(|_| host::is_root()) {
        output::note(format_args!(
            "The user {user} is in another mesh. If that is not meant, {user} can `leave` it, without sudo."
        ));
    }
    if options.state.json {
        return member.print_json();
    }
    member.print("Made a new mesh")?;
    output::line(output::advice(
        "Then `tunhop invite NAME` lets each other host in. Do not run `init` there.",
    ))?;
    output::line(format_args!("Keep a copy of {}: it is the mesh.", secret::stored_path(&folder).display()))
}
