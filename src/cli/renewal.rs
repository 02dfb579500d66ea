//! What `tunhop join` does with an invitation that only renews the one that the node has.

use anyhow::{Result, bail};
use serde_json::json;

use super::output;
use super::running::Place;
use crate::agent::control::{Client, Question, SetOutcome, Status};
use crate::agent::state;
use crate::config::joined;
use crate::trust::Invitation;

const NOT_IN_FORCE: &str = "the renewal is stored, but the running node has not taken it; restart the node";

/// Whether `new` renews the invitation in force, or has done so already. An outdated renewal is an error.
pub fn is_renewal(new: &Invitation, place: &Place) -> Result<bool> {
    let folder = place.folder.path()?;
    let Ok(Some(held)) = joined::in_force(&place.folder.sources(), &folder) else { return Ok(false) };
    if held.renews(new) && new.key.is_none() && held.key.is_some() {
        bail!("this node's invitation already lasts longer than that renewal, so nothing is changed");
    }
    let is_same_member = new.key.is_none() && new.certificate.key == held.certificate.key;
    if is_same_member && held.mesh.succeeds(&new.mesh) {
        bail!(
            "that was signed before a rotation, so nothing is changed; have it signed again with the new secret"
        );
    }
    if is_same_member && new.mesh.succeeds(&held.mesh) && held.key.is_some() {
        bail!(
            "this node has missed a rotation; start it, so that it catches up, and give it the renewal again"
        );
    }
    // An invitation for a member's own key has no private key either, so only its place tells
    // it from a renewal.
    let is_stored =
        || joined::stored_renewal(&folder).is_some_and(|stored| stored.certificate == new.certificate);
    let is_repeated =
        new.certificate == held.certificate && new.key.is_none() && (held.key.is_some() || is_stored());
    Ok(new.renews(&held) || is_repeated)
}

/// Stores the renewal, and has a running node take it over.
pub fn run(renewal: &Invitation, place: &Place, json: bool) -> Result<()> {
    let folder = place.folder.path()?;
    let certificate = &renewal.certificate;
    state::store_renewal(&folder, renewal)?;

    if let Some(node) = place.find()? {
        let Some(socket) = node.socket else { bail!("{NOT_IN_FORCE}, or name its --socket") };
        // A change of nothing has the node read its settings and its invitation again.
        if let SetOutcome::Invalid(fault) = Client::ask(&socket, Question::Set(Vec::new()))? {
            bail!("{NOT_IN_FORCE} once this is mended: {fault}");
        }
        if Client::ask::<Status>(&socket, Question::Status)?.expires != certificate.claims.expires {
            bail!("{NOT_IN_FORCE}");
        }
    }
    let name = certificate.name().as_str();
    if json {
        return output::json(
            &json!({"name": name, "addresses": certificate.claims.addresses, "state_dir": folder}),
        );
    }
    output::line(format_args!("Renewed the invitation of {name}."))
}
