use std::io::{BufRead, IsTerminal, Read};

use anyhow::{Result, bail};
use clap::Args;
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

pub fn run(options: &Options) -> Result<()> {
    let text = match options.invitation.concat().as_str() {
        "" | "-" => read_input()?,
        words => words.to_owned().into(),
    };
    let invitation: Invitation = text.parse().map_err(ConfigError::new)?;
    let (folder, certificate) = (options.state.folder()?, &invitation.certificate);
    let (state, place) = (State::open(&folder)?, folder.display());

    let own_key = state::stored_key(&folder).map(|key| key.map(|key| key.public()));
    let is_for_own_key = own_key.as_ref().is_ok_and(|&key| key == Some(certificate.key));
    if invitation.key.is_none() && !is_for_own_key {
        bail!(
            "the invitation is for a key that {place} does not have; use the --state-dir in which `tunhop key` was run"
        );
    }
    let held = match joined::read(&folder) {
        Ok(Some(held)) if held == invitation => None,
        Ok(Some(held)) => Some(format!("the identity of {}", held.certificate.name())),
        Err(_) => Some("a damaged invitation".into()),
        Ok(None) => {
            (!is_for_own_key && !matches!(own_key, Ok(None))).then(|| "the identity of a node".into())
        }
    };
    if let Some(held) = held.filter(|_| !options.force) {
        bail!("{place} already holds {held}; add --force to replace it, or name another --state-dir");
    }
    state.store_invitation(&invitation)?;
    let (name, addresses) = (certificate.name().as_str(), &certificate.claims.addresses);
    if options.state.json {
        return output::json(&serde_json::json!({"name": name, "addresses": addresses, "state_dir": folder}));
    }
    output::line(format_args!(
        "Joined as {name}, with {}. Run `tunhop up` with the state in {place}.",
        list(addresses)
    ))
}

/// Until the invitation is whole, so that one that is pasted needs no Ctrl-D.
fn read_input() -> Result<Zeroizing<String>> {
    if std::io::stdin().is_terminal() {
        output::note(
            "Paste the invitation, and press Enter. If nothing happens it is not whole; Ctrl-D says why.",
        );
    }
    let mut text = Zeroizing::new(String::new());
    for line in std::io::stdin().lock().take(joined::MAX_BYTES as u64).split(b'\n') {
        *text += &String::from_utf8_lossy(&Zeroizing::new(line?));
        if text.parse::<Invitation>().is_ok() {
            break;
        }
    }
    Ok(text)
}
