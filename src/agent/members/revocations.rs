//! Revokes invited members, for `tunhop revoke`.

use anyhow::{Result, bail};
use tracing::info;

use super::identity::secret_for;
use super::records::Records;
use crate::config::Settings;
use crate::node::Node;
use crate::node::status::Member;
use crate::os::host;
use crate::trust::MAX_REVOCATIONS;

/// Revokes every invited member that is called `name`, and returns them. It is no error to revoke one twice.
pub fn revoke(
    name: &str,
    settings: &Settings,
    node: &mut Node,
    records: &mut Records,
) -> Result<Vec<Member>> {
    let secret = secret_for(settings, "revoke")?;
    let members = records.known_members(node);
    let named = members.all().chain(members.departed()).filter(|member| member.name().is(name));
    let (invited, secret_holders): (Vec<_>, Vec<_>) = named.cloned().partition(|member| member.is_invited());

    let has_unrevoked = invited.iter().any(|member| !node.is_revoked(member));
    if !has_unrevoked && !secret_holders.is_empty() {
        bail!(
            "{name} holds the mesh's secret, and a holder of the secret cannot be revoked: it could sign \
             itself a new certificate. Move the other members to a new secret, as docs/members.md describes"
        );
    }
    if invited.is_empty() && !node.revocations().any(|known| known.name.is(name)) {
        bail!(
            "no member is called {name}; see `tunhop members`. An unused invitation is known only where \
             it was made"
        );
    }

    let revocations = invited.iter().map(|member| secret.revoke(member)).collect();
    if node.revoke(host::now(), revocations).is_err() {
        bail!("a mesh has at most {MAX_REVOCATIONS} revocations; move it to a new secret");
    }
    info!("{name} has been revoked");
    records.store(node);
    if let Some(failure) = records.failure() {
        bail!("{name} is cut off and the other members are told, but this node {failure}. It keeps trying");
    }
    if let Some(holder) = secret_holders.iter().find(|holder| !node.is_revoked(holder)) {
        bail!(
            "the invitation for {name} is revoked, but {name} is still in, at {}: that node has joined with \
             the mesh's secret, and can sign itself a new certificate. Move the other members to a new \
             secret, as docs/members.md describes",
            holder.shown_address()
        );
    }
    Ok(invited.iter().map(|member| node.status().describe(member)).collect())
}
