//! The doctor's checks of a node that has `multicast: true`.

use crate::agent::control::protocol::{Finding, Status};
use crate::agent::members::releases;
use crate::node::status::{MulticastStatus, StreamStatus};
use crate::node::{MAX_GROUPS, Node, Obstruction};
use crate::os::multicast::joined_groups;
use crate::overlay::DropReason;
use crate::packet::multicast::Distribution;
use crate::trust::NodeId;

const CHECK: &str = "multicast";

pub fn check(node: &Node, status: &Status) -> Vec<Finding> {
    let Some(tun) = &status.tun else {
        let message =
            "a node without a TUN only relays multicast, and its host can neither send nor receive any";
        return vec![Finding::warning(CHECK, message, "give it a TUN, or run `tunhop set multicast=false`")];
    };
    let multicast = &status.multicast;
    let mut findings = Vec::from_iter(check_older_members(node));
    findings.extend(check_members(multicast));
    findings.extend(check_groups(tun));
    findings.extend(multicast.streams.iter().filter_map(check_stream));
    findings.extend(check_rate(status));
    if findings.is_empty() {
        let others = if multicast.members == 1 {
            "1 other member".into()
        } else {
            format!("{} other members", multicast.members)
        };
        findings.push(Finding::ok(CHECK, format!("it is shared on {tun} with {others}")));
    }
    findings
}

fn check_older_members(node: &Node) -> Option<Finding> {
    let status = node.status();
    let names = |ids: &[NodeId]| releases::names(ids.iter().filter_map(|&id| status.certificate(id)));
    let message = match status.multicast_obstruction()? {
        Obstruction::Certain { by, cut_off } => format!(
            "the older tunhop on {} passes no multicast on, and is in the way to {}",
            names(&by)?,
            names(&cut_off)?
        ),
        Obstruction::Possible { by } => format!(
            "the older tunhop on {} passes no multicast on, and is in the way wherever a route leads through it",
            names(&by)?
        ),
    };
    Some(Finding::warning(CHECK, message, "upgrade tunhop there, or add a peer that leads round it"))
}

fn check_members(multicast: &MulticastStatus) -> Option<Finding> {
    let remedy = "run `tunhop set multicast=true` on each member that is to send or receive";
    (multicast.members == 0).then(|| Finding::warning(CHECK, "no other reachable member takes part", remedy))
}

fn check_groups(tun: &str) -> Option<Finding> {
    let groups = match joined_groups(tun) {
        Ok(groups) => groups,
        Err(error) => {
            let message = format!("the groups on {tun} cannot be read ({error}), so no stream comes here");
            return Some(Finding::problem(
                CHECK,
                message,
                "let the node read /proc/net/igmp and /proc/net/igmp6",
            ));
        }
    };
    let count = groups.into_iter().filter(|&group| Distribution::has_tree(group)).count();
    (count > MAX_GROUPS).then(|| {
        let message = format!(
            "the host has joined {count} groups on {tun}, and only the first {MAX_GROUPS} get packets"
        );
        Finding::warning(CHECK, message, format!("leave some; `ip maddress show dev {tun}` lists them"))
    })
}

fn check_stream(stream: &StreamStatus) -> Option<Finding> {
    let StreamStatus { group, listeners, listeners_in_mesh, .. } = stream;
    (stream.from.is_none() && listeners < listeners_in_mesh).then(|| {
        let message =
            format!("this host's stream to {group} reaches {listeners} of its {listeners_in_mesh} listeners");
        Finding::warning(CHECK, message, "run `tunhop doctor` on those that lack it; one may also have gone")
    })
}

fn check_rate(status: &Status) -> Option<Finding> {
    let reason = DropReason::MulticastRate.to_string();
    let count = status.drops.get(&reason).filter(|&&count| count > 0)?;
    let message =
        format!("packets have exceeded a limit on multicast's rate ({count} counted as `{reason}`)");
    Some(Finding::warning(CHECK, message, "have their program send fewer and larger ones"))
}
