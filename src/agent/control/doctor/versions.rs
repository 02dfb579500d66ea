//! The doctor's checks of a mesh whose members run different releases.

use crate::agent::control::protocol::{Finding, SHUT_OUT_REMEDY, Status};
use crate::agent::members::{Records, releases};
use crate::node::Node;
use crate::overlay::DropReason;

const CHECK: &str = "versions";

/// Reports members that are too old, and statements that are too new.
pub fn check(node: &Node, records: &Records, status: &Status) -> Vec<Finding> {
    let members = records.known_members(node);
    let has_limits = members.unrevoked().chain(members.departed()).any(|member| member.has_limits());
    let upgrade = "upgrade tunhop there";
    let upgrade_or_shut_out = "upgrade tunhop there, or run `tunhop set routing.require_signatures=true` on the others, \
                               which also cuts off any member that only it leads to";
    let too_old = [
        (releases::oblivious_members(node).filter(|_| has_limits), upgrade),
        (releases::unsigned_members(node), upgrade_or_shut_out),
        (releases::shut_out_members(node), SHUT_OUT_REMEDY),
    ];
    let too_new = status.drops.get(&DropReason::TooNew.to_string()).filter(|&&count| count > 0).map(|count| {
        let message = format!(
            "certificates or revocations have come that this tunhop can neither read nor verify ({count} as \
             `too_new`)"
        );
        Finding::warning(CHECK, message, "if a member runs a later tunhop, upgrade here")
    });
    let warn = |(message, remedy): (Option<String>, &str)| Some(Finding::warning(CHECK, message?, remedy));
    too_old.into_iter().filter_map(warn).chain(too_new).collect()
}
