//! `tunhop key`: prints this node's public key, and first makes the key pair if there is none.

use anyhow::Result;
use serde_json::json;

use super::options::StateOptions;
use super::output;
use crate::agent::state::{self, State};
use crate::config::joined;

pub fn run(options: &StateOptions) -> Result<()> {
    let folder = options.folder.path()?;
    // A running node holds the lock that `State::open` takes, so an existing key is read without it.
    let key = match state::stored_key(&folder)? {
        Some(key) => key,
        None => State::open(&folder)?.node_key()?,
    };
    if joined::read(&folder)
        .ok()
        .flatten()
        .is_some_and(|invitation| invitation.certificate.key != key.public())
    {
        output::note(
            "The node runs with the key in its invitation. This one is for its next, from `tunhop invite \
             --key`.",
        );
    }
    let public_key = key.public().to_string();
    if options.json { output::json(&json!({"key": public_key})) } else { output::line(public_key) }
}
