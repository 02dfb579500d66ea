//! Tells the user which members run a release that lacks a protection.

use std::sync::Arc;

use crate::node::Node;
use crate::trust::{Capability, Certificate};

/// One sentence names at most this many members.
const MAX_NAMES: usize = 20;

/// Names the reachable members that enforce neither an expiry nor an exit's grant, if there are any.
pub fn oblivious_members(node: &Node) -> Option<String> {
    let nodes = releases_without(node, Capability::CertificateLimits)?;
    Some(format!("{nodes} lets in members that have expired, and lets an exit announce any subnet"))
}

/// Names the reachable members that cannot sign their routing messages, if there are any.
pub fn unsigned_members(node: &Node) -> Option<String> {
    let nodes = releases_without(node, Capability::SignedRouting)?;
    Some(format!("{nodes} cannot sign its routing messages, so any member can forge them"))
}

/// Names the reachable members that `routing.require_signatures` is about to shut out, if there are any.
pub fn lock_out_warning(node: &Node) -> Option<String> {
    let nodes = releases_without(node, Capability::SignedRouting)?;
    Some(format!("this shuts out {nodes}, and every member that only they lead to"))
}

/// Names the members that have been refused because they cannot sign, if there are any.
pub fn shut_out_members(node: &Node) -> Option<String> {
    let names = names(node.status().shut_out().members())?;
    Some(format!("`routing.require_signatures` shuts out {names}, whose tunhop cannot sign"))
}

/// Names the reachable members that lack `capability` and their release, as in "tunhop 0.1.0 on bob, carol".
fn releases_without(node: &Node, capability: Capability) -> Option<String> {
    let claims = Vec::from_iter(node.status().members_without(capability));
    let names = names(claims.iter().map(|claim| &claim.certificate))?;
    Some(format!("tunhop {} on {names}", claims.first()?.version))
}

/// Joins the members' names for a sentence. Returns `None` if there are none.
pub fn names<'a>(mut members: impl Iterator<Item = &'a Arc<Certificate>>) -> Option<String> {
    let mut names = Vec::from_iter(members.by_ref().take(MAX_NAMES).map(|member| member.name().to_string()));
    let more = members.count();
    names.extend((more > 0).then(|| format!("{more} more")));
    (!names.is_empty()).then(|| names.join(", "))
}
