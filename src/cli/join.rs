//! `tunhop join`: stores an invitation in the state folder, so that `tunhop up` runs as that member.

use std::io::{BufRead, IsTerminal, Read};
use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use zeroize::Zeroizing;

use super::options::StateOptions;
use super::output::{self, list};
use crate::agent::state::{self, State};
use crate::config::{ConfigError, joined};
use crate::trust::Invitation;

#[derive(Args)]
pub struct Options {
    /// What `tunhop invite` printed. Other users can see a command line, so on a shared host leave it out:
    /// it is then read from standard input
    invitation: Vec<String>,
    /// Replace the identity that the state folder has
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    state: StateOptions,
}

/// How the key in the state folder relates to the key that the invitation certifies.
#[derive(Clone, Copy, PartialEq)]
enum StoredKey {
    Missing,
    Matching,
    /// It is another key, or it cannot be read.
    Other,
}

pub fn run(options: &Options) -> Result<()> {
    let text = match options.invitation.concat().as_str() {
        "" | "-" => read_standard_input()?,
        words => Zeroizing::new(words.to_owned()),
    };
    let invitation: Invitation = text.parse().map_err(ConfigError::new)?;
    let folder = options.state.folder()?;
    let state = State::open(&folder)?;
    let place = folder.display();

    let stored_key = compare_stored_key(&folder, &invitation);
    // An invitation from `tunhop invite --key` has no private key, and needs the one that is stored.
    if invitation.key.is_none() && stored_key != StoredKey::Matching {
        bail!(
            "the invitation is for a key that {place} does not have; \
             use the --state-dir in which `tunhop key` was run"
        );
    }
    if let Some(held) = what_would_be_replaced(&folder, &invitation, stored_key)
        && !options.force
    {
        bail!("{place} already holds {held}; add --force to replace it, or name another --state-dir");
    }
    state.store_invitation(&invitation)?;

    let name = invitation.certificate.name().as_str();
    let addresses = &invitation.certificate.claims.addresses;
    if options.state.json {
        return output::json(&json!({"name": name, "addresses": addresses, "state_dir": folder}));
    }
    output::line(format_args!(
        "Joined as {name}, with {}. Run `tunhop up` with the state in {place}.",
        list(addresses)
    ))
}

fn compare_stored_key(folder: &Path, invitation: &Invitation) -> StoredKey {
    match state::stored_key(folder) {
        Ok(None) => StoredKey::Missing,
        Ok(Some(key)) if key.public() == invitation.certificate.key => StoredKey::Matching,
        Ok(Some(_)) | Err(_) => StoredKey::Other,
    }
}

/// Describes the identity that `folder` would lose by taking `invitation`, if it would lose one.
fn what_would_be_replaced(folder: &Path, invitation: &Invitation, stored_key: StoredKey) -> Option<String> {
    match joined::read(folder) {
        Ok(Some(held)) if held == *invitation => None,
        Ok(Some(held)) => Some(format!("the identity of {}", held.certificate.name())),
        Ok(None) if stored_key == StoredKey::Other => Some("the identity of a node".into()),
        Ok(None) => None,
        Err(_) => Some("a damaged invitation".into()),
    }
}

/// Reads standard input until the invitation is whole, so that a pasted one needs no Ctrl-D.
fn read_standard_input() -> Result<Zeroizing<String>> {
    if std::io::stdin().is_terminal() {
        output::note(
            "Paste the invitation, and press Enter. If nothing happens it is not whole; Ctrl-D says why.",
        );
    }
    let mut text = Zeroizing::new(String::new());
    for line in std::io::stdin().lock().take(joined::MAX_BYTES as u64).split(b'\n') {
        let line = Zeroizing::new(line?);
        text.push_str(&String::from_utf8_lossy(&line));
        if text.parse::<Invitation>().is_ok() {
            break;
        }
    }
    Ok(text)
}
