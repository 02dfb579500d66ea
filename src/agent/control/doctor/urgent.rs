//! The problems that are urgent enough for `tunhop status` to show them too.

use crate::agent::control::protocol::Finding;
use crate::agent::members::{
    CLONE_REMEDY, Conflicts, Explanation, Readmitted, Records, WON_CONFLICT_SHOWN_FOR, expiry,
    explain_name_conflict,
};
use crate::node::Node;

const MAX_OF_A_KIND: usize = 5;
const REJOIN: &str = "ask for a new invitation, stop the node, run `tunhop join --force FILE`, and start it";

/// Returns the problems with this node's identity, its state folder, invitations that end, and other members'
/// routing settings.
pub fn urgent_problems(node: &Node, conflicts: &Conflicts, records: &Records) -> Vec<Finding> {
    let mut problems = Vec::new();
    if node.is_revoked(node.own()) {
        problems.push(Finding::problem("identity", "this node has been revoked", REJOIN));
    } else if node.rotations().is_left_out() {
        problems.push(Finding::problem(
            "identity",
            "the mesh has moved to a new secret without this node",
            REJOIN,
        ));
    }
    problems.extend(expiry::own_finding(node));
    if let Some(Explanation { cause, remedy }) = conflicts.explain_last() {
        let minutes = WON_CONFLICT_SHOWN_FOR.as_secs() / 60;
        problems.push(Finding::problem(
            "identity",
            format!("seen in the last {minutes} minutes: {cause}"),
            format!("{remedy}. If that is done, this goes away by itself"),
        ));
    } else if let Some(clone) = node.status().clones().next() {
        let address = clone.shown_address();
        let cause = format!("the member at {address} has this node's key: the state folder was cloned");
        problems.push(Finding::problem("identity", cause, CLONE_REMEDY));
    }
    if let Some(Explanation { cause, remedy }) = explain_name_conflict(node) {
        problems.push(Finding::problem("identity", cause, remedy));
    }
    for Readmitted { member, list } in records.readmitted(node).take(MAX_OF_A_KIND) {
        let name = member.name();
        problems.push(Finding::problem(
            "identity",
            format!("{name} was revoked, but a rotation that had not heard of that has kept it"),
            format!(
                "with the new secret, run `tunhop revoke {name}` and `tunhop rotate`. If that revocation was not \
                 yours, delete {} and restart this node",
                list.display()
            ),
        ));
    }
    if let Some(failure) = records.failure() {
        problems.push(Finding::problem("state", failure, "free some space there, or mend its permissions"));
    }
    for mismatch in node.status().mismatches().take(MAX_OF_A_KIND) {
        problems.push(Finding::problem(
            "routing",
            mismatch,
            "change the key on one of the two, and restart it",
        ));
    }
    problems.extend(expiry::finding_for_secret_holder(node, records.known_members(node)));
    problems
}
