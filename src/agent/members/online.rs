//! Invites and revokes on a running node, which knows the mesh's members and tells them at once.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow, bail};
use tracing::info;

use super::identity::{check_membership, secret_for};
use super::invitations::{Inviter, MAX_PEERS};
use super::known::KnownMembers;
use super::records::Records;
use super::releases::oblivious_members;
use super::revocations::{self, Revoked};
use crate::agent::control::{InviteRequest, Invited};
use crate::config::Settings;
use crate::node::Node;
use crate::node::status::Member;
use crate::os::host;
use crate::trust::{Certificate, InvalidStatement, MAX_REVOCATIONS, Revocation};

/// Certifies a member, records it, and returns its invitation. `listen` is this node's UDP address.
pub fn invite(
    request: &InviteRequest,
    settings: &Settings,
    listen: SocketAddr,
    node: &Node,
    records: &mut Records,
) -> Result<Invited> {
    check_membership(node)?;
    let inviter = Inviter {
        secret: secret_for(settings, "invite")?,
        register: records.known_members(node).register(),
        subnets: &node.own().claims.addresses,
        settings,
        peers: known_peers(settings, listen, node),
        revoke_flags: "",
    };
    let (certificate, mut invited) = inviter.invite(request)?;
    records.add_invited(certificate.clone())?;
    let verb = if request.renews { "renewed the invitation of" } else { "invited" };
    info!("{verb} {} at {}", certificate.name(), certificate.shown_address());
    invited.warnings.extend(conflict_with_absent_holder(&certificate, records.known_members(node)));
    invited.warnings.extend(oblivious_members(node).filter(|_| certificate.has_limits()));
    Ok(invited)
}

/// Warns if a holder of the secret that is offline has the name or an address of `member`. That is no error,
/// since such a holder cannot be revoked and may be gone for good.
fn conflict_with_absent_holder(member: &Certificate, known: KnownMembers) -> Option<String> {
    let mut holders = known.departed().filter(|holder| !holder.is_invited());
    let holder = holders
        .find(|holder| holder.name().is(member.name().as_str()) || holder.shared_address(member).is_some())?;
    Some(format!(
        "{} at {} holds the secret and is offline; if it returns, it takes its name and address back",
        holder.name(),
        holder.shown_address()
    ))
}

/// Returns some of this node's own peers, and the endpoints that it knows.
fn known_peers(settings: &Settings, listen: SocketAddr, node: &Node) -> Vec<String> {
    let mut peers: Vec<_> = settings.peers.iter().take(MAX_PEERS / 2).map(ToString::to_string).collect();
    if !listen.ip().is_unspecified() {
        peers.push(listen.to_string());
    }
    peers.extend(node.status().bootstrap_endpoints().map(|endpoint| endpoint.to_string()));
    let mut seen = BTreeSet::new();
    peers.retain(|peer| seen.insert(peer.clone()));
    peers.truncate(MAX_PEERS);
    peers
}

/// Revokes the invited members that have the name or the key in `target`, and returns them.
pub fn revoke(
    target: &str,
    settings: &Settings,
    node: &mut Node,
    records: &mut Records,
) -> Result<Vec<Member>> {
    let secret = secret_for(settings, "revoke")?;
    check_membership(node)?;
    let signed = revocations::sign(secret, target, &records.known_members(node).full_register())?;
    let Revoked { revocations, secret_holder } = signed.with_context(|| {
        format!(
            "no member is called {target}; see `tunhop members`. An unused invitation is known only where it \
             was made"
        )
    })?;
    let revoked = enforce(revocations, node, records)?;
    if let Some(holder) = secret_holder {
        bail!(
            "the invitation for {target} is revoked, but {target} is still in, at {}: that node has joined \
             with the mesh's secret, and can sign itself a new certificate. \
             `tunhop rotate --without {target}` shuts it out",
            holder.shown_address()
        );
    }
    Ok(revoked)
}

/// Applies revocations that were signed elsewhere, which any member can do. Returns the members that they
/// name.
pub fn apply_revocations(encoded: &[Vec<u8>], node: &mut Node, records: &mut Records) -> Result<Vec<Member>> {
    check_membership(node)?;
    let verify = |bytes: &Vec<u8>| {
        records.mesh().verify_revocation(bytes).map_err(|fault| match fault {
            InvalidStatement::Forged if records.mesh().generation() > 0 => {
                anyhow!("a revocation is refused: {fault}, or with a secret from before a rotation")
            }
            _ => anyhow!("a revocation is refused: {fault}"),
        })
    };
    let revocations: Vec<_> = encoded.iter().map(verify).collect::<Result<_>>()?;
    // Whoever signs with no node running cannot tell the key of a holder of the secret from any other.
    let is_named = |member: &Certificate| revocations.iter().any(|revocation| revocation.key == member.key);
    let register = records.known_members(node).full_register();
    if let Some(holder) = register.unrevoked().find(|member| !member.is_invited() && is_named(member)) {
        return Err(revocations::refusal_of(holder));
    }
    enforce(revocations, node, records)
}

fn enforce(revocations: Vec<Revocation>, node: &mut Node, records: &mut Records) -> Result<Vec<Member>> {
    let keys = BTreeSet::from_iter(revocations.iter().map(|revocation| revocation.key.to_string()));
    let names = BTreeSet::from_iter(revocations.iter().map(|revocation| revocation.name.to_string()));
    if node.revoke(host::now(), revocations).is_err() {
        bail!("a mesh has at most {MAX_REVOCATIONS} revocations; `tunhop rotate` empties the list");
    }
    let names = Vec::from_iter(names).join(", ");
    info!("{names} has been revoked");
    records.store(node);
    if let Some(failure) = records.failure() {
        bail!("{names} is cut off and the other members are told, but this node {failure}. It keeps trying");
    }
    let mut members = records.known_members(node).list();
    members.retain(|member| member.key.as_ref().is_some_and(|key| keys.contains(key)));
    Ok(members)
}
