//! Starts a rotation on a running node: one that it signs itself, or one that was signed elsewhere.

use anyhow::{Context, Result, bail, ensure};

use super::identity::{check_membership, secret_for};
use super::records::Records;
use super::releases::names;
use super::selection::Selection;
use crate::agent::control::{RotateRequest, Rotated};
use crate::config::{Settings, secret};
use crate::node::Node;
use crate::os::host;
use crate::trust::{Capability, Credential, Entropy, Rotation};

const NOT_STARTED: &str = "nothing has changed, since the rotation cannot be stored";

/// Moves this node to a new secret, and has it tell the others. After an error, nothing has changed.
pub fn rotate(
    request: &RotateRequest,
    settings: &Settings,
    node: &mut Node,
    records: &Records,
) -> Result<Rotated> {
    let register = records.known_members(node).widest_register();
    let selection = Selection::new(&register, &request.without, Some(node.own().key), node.status().clock())?;
    check_readiness(node, &selection)?;
    let mut rotated = Rotated {
        generation: node.rotations().current().generation().saturating_add(1),
        secret_file: None,
        members: selection
            .rows(|member| member.key == node.own().key || node.status().describe(member).hops.is_some()),
    };
    let rotation = match &request.signed {
        Some(text) => verify(text, node, &selection)?,
        None => {
            let old = secret_for(settings, "rotate")?;
            if request.is_dry_run {
                return Ok(rotated);
            }
            let (new, rotation) =
                node.rotations().current().rotate(old, &selection.kept(), &mut Entropy::Fresh(host::random));
            // Once one item has left this node, the mesh may depend on the rest, and on the secret.
            records.state().lists().store_rotation(&new.mesh(), &rotation).context(NOT_STARTED)?;
            records.state().store_rotated(&Credential::Secret(new)).context(NOT_STARTED)?;
            rotated.secret_file = Some(secret::stored_path(&settings.state_dir));
            rotation
        }
    };
    if !request.is_dry_run {
        node.set_rotation(host::now(), rotation);
    }
    Ok(rotated)
}

/// Fails if a rotation from this node would split the mesh.
fn check_readiness(node: &Node, selection: &Selection) -> Result<()> {
    check_membership(node)?;
    ensure!(
        !node.rotations().is_arriving(host::now()),
        "another rotation is under way, so nothing has changed"
    );
    ensure!(
        !node.rotations().current().lacks_tickets(),
        "this node has yet to learn whom the last rotation has kept; try again when it has reached a member"
    );
    let kept = selection.kept();
    let unable = node.status().members_without(Capability::Rotation).map(|claim| &claim.certificate);
    if let Some(names) = names(unable.filter(|member| kept.iter().any(|kept| kept.key == member.key))) {
        bail!(
            "the tunhop on {names} cannot follow a rotation, so nothing has changed; upgrade it there, or leave \
             it out with --without"
        );
    }
    Ok(())
}

/// Verifies a rotation that was signed elsewhere, and checks that it keeps the members that this node would.
fn verify(text: &str, node: &Node, selection: &Selection) -> Result<Rotation> {
    const DAMAGED: &str = "the rotation is damaged or cut short; copy all of it again";
    let items = Rotation::items_in(text).context(DAMAGED)?;
    let current = node.rotations().current();
    let rotation = current.successor_in(&items).context(DAMAGED)?.context(
        "this rotation does not start from the mesh's present secret; it is applied already, or is of another mesh",
    )?;
    ensure!(rotation.is_complete(), DAMAGED);
    ensure!(
        rotation.passage(node.identity()).is_some(),
        "the rotation leaves this node out, as it does every holder of the secret; apply it on an invited member"
    );
    let mismatched = |is_kept: bool| {
        let members = selection.members().filter(|(member, fate)| {
            fate.is_kept() == is_kept && rotation.carried(member).is_some() != is_kept
        });
        names(members.map(|(member, _)| member))
    };
    if let Some(names) = mismatched(true) {
        bail!(
            "the rotation leaves out {names}, so nothing has changed; if that is meant, name each with --without"
        );
    }
    // Of some members, this node has nothing but the revocation.
    if let Some(names) =
        names(rotation.members().filter(|member| node.is_revoked(member))).or(mismatched(false))
    {
        bail!(
            "the rotation keeps {names}, who should be out, so nothing has changed; make another with --without"
        );
    }
    Ok(rotation)
}
