//! `tunhop join`: stores an invitation or a secret in the state folder, so that `tunhop up` runs as that
//! member.

use std::io::{BufRead, IsTerminal, Read};
use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;
use zeroize::Zeroizing;

use super::enrolment::{FirstSettings, Member};
use super::running::{Place, RunningNode};
use super::{output, renewal};
use crate::agent::state::{self, State};
use crate::agent::unix_time;
use crate::config::remembered::Change;
use crate::config::{ConfigError, joined, secret, text};
use crate::trust::{Credential, InvalidInvitation, InvalidSecret, Invitation, WallClock, redact};

#[derive(Args)]
pub struct Options {
    /// What `tunhop invite` printed, the mesh's secret, or a file that holds either. Other users can see a
    /// command line, so on a shared host name a file, or leave this out: it is then read from standard input
    invitation: Vec<String>,
    /// Replace the identity that the state folder has
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    first: FirstSettings,
    #[command(flatten)]
    place: Place,
    /// Print JSON
    #[arg(long)]
    json: bool,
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
    let credential = parse(&read_text(&options.invitation)?)?;
    let folder = options.place.folder.path()?;
    let shown_folder = folder.display();
    state::check_readable(&folder)?;
    if let Credential::Invitation(invitation) = &credential {
        options.first.check_for_invitation()?;
        if renewal::is_renewal(invitation, &options.place)? {
            options.first.check_for_renewal()?;
            return renewal::run(invitation, &options.place, options.json);
        }
    }
    // An invitation from `tunhop invite --key` has no private key, and needs the one that is stored.
    if let Credential::Invitation(invitation) = &credential
        && invitation.key.is_none()
        && compare_stored_key(&folder, invitation) != StoredKey::Matching
    {
        bail!(
            "the invitation is for a key that {shown_folder} does not have; use the --state-dir in which `tunhop \
             key` was run. If it is a renewal, it must be for this member, and last longer than what it has"
        );
    }
    if let Some(held) = what_would_be_replaced(&folder, &credential)
        && !options.force
    {
        let stop = if RunningNode::of_folder(&folder).is_some() { "run `tunhop down` and " } else { "" };
        bail!(
            "{shown_folder} already holds {held}; {stop}add --force to replace it, or name another --state-dir"
        );
    }
    if let Credential::Invitation(invitation) = &credential
        && joined::renewed((**invitation).clone(), &folder).certificate.has_expired(WallClock(unix_time()))
    {
        output::note("warning: by this host's clock the invitation has expired; have it renewed");
    }
    let state = State::open(&folder)?;
    if let Credential::Invitation(invitation) = &credential {
        forget_what_it_decides(&folder, &state, invitation)?;
    }
    options.first.store(&state)?;
    state.store_credential(&credential)?;

    let member = Member::read(&folder, &state)?;
    if matches!(credential, Credential::Secret(_)) && member.settings.peers.is_empty() {
        output::note("A secret names no peer. Unless a member is on this LAN, run `tunhop set peers=HOST`.");
    }
    if options.json { member.print_json() } else { member.print("Joined") }
}

fn read_text(words: &[String]) -> Result<Zeroizing<String>> {
    let joined_words = Zeroizing::new(words.concat());
    let is_meant_as_text = redact(&joined_words) != *joined_words || parse(&joined_words).is_ok();
    match words {
        _ if ["", "-"].contains(&joined_words.as_str()) => read_standard_input(),
        [path] if !is_meant_as_text && (Path::new(path).exists() || path.contains(['/', '.'])) => {
            let remedy = |error| {
                ConfigError::new(format_args!("{error}; name the file that `tunhop invite` has written"))
            };
            Ok(text::read(Path::new(path), joined::MAX_BYTES).map_err(remedy)?)
        }
        _ => Ok(joined_words),
    }
}

fn parse(text: &str) -> Result<Credential, ConfigError> {
    match (text.parse(), secret::parse_file(text)) {
        (Ok(invitation), _) => Ok(Credential::Invitation(Box::new(invitation))),
        (_, Ok(secret)) => Ok(Credential::Secret(secret)),
        (_, Err(InvalidSecret::Empty)) => {
            Err(ConfigError::new("the invitation is empty; `tunhop invite` may have failed, so run it again"))
        }
        (Err(InvalidInvitation::Secret), _) => Err(ConfigError::new(
            "the secret is cut short, or has other text around it; copy all of it, and nothing else",
        )),
        (Err(error), _) => Err(ConfigError::new(error)),
    }
}

/// Forgets the remembered values that the invitation overrules, and peers that would hide those of another
/// mesh.
fn forget_what_it_decides(folder: &Path, state: &State, invitation: &Invitation) -> Result<()> {
    let is_other_mesh =
        secret::stored_mesh(folder).is_some_and(|stored| !stored.is_related_to(&invitation.mesh));
    let keys = joined::DECIDED.into_iter().chain(is_other_mesh.then_some("peers"));
    let before =
        state.change_settings(&Vec::from_iter(keys.map(|key| Change { key: key.into(), value: None })))?;
    for Change { key, .. } in before.iter().filter(|change| change.value.is_some()) {
        output::note(format_args!("The invitation now decides `{key}`; what was set before is forgotten."));
    }
    Ok(())
}

fn compare_stored_key(folder: &Path, invitation: &Invitation) -> StoredKey {
    match state::stored_key(folder) {
        Ok(None) => StoredKey::Missing,
        Ok(Some(key)) if key.public() == invitation.certificate.key => StoredKey::Matching,
        Ok(Some(_)) | Err(_) => StoredKey::Other,
    }
}

/// Describes the identity that `folder` would lose by taking `credential`, if it would lose one.
fn what_would_be_replaced(folder: &Path, credential: &Credential) -> Option<String> {
    match (joined::read(folder), secret::stored(folder), credential) {
        (Ok(Some(held)), _, Credential::Invitation(new))
            if held == joined::renewed((**new).clone(), folder) =>
        {
            None
        }
        (Ok(Some(held)), ..) => Some(format!("the identity of {}", held.certificate.name())),
        (Err(_), ..) => Some("a damaged invitation".into()),
        (_, Ok(Some(held)), Credential::Secret(new)) if held == *new => None,
        (_, Ok(Some(_)) | Err(_), _) => {
            Some("the secret of a mesh, from `tunhop init` or `join`, which would be deleted".into())
        }
        (.., Credential::Invitation(new)) if compare_stored_key(folder, new) == StoredKey::Other => {
            Some("the identity of a node".into())
        }
        _ => None,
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
        text.push('\n');
        if parse(&text).is_ok() {
            break;
        }
    }
    Ok(text)
}
