//! The doctor's checks of multicast.

use crate::agent::control::protocol::{Finding, Status};
use crate::agent::members::releases;
use crate::config::Settings;
use crate::forward::multicast::{FLOOD_RATE, STREAM_RATE};
use crate::node::status::{MulticastStatus, StreamStatus};
use crate::node::{MAX_GROUPS, Node, Obstruction};
use crate::os::multicast::{self, joined_groups};
use crate::overlay::DropReason;
use crate::packet::multicast::Distribution;
use crate::trust::NodeId;

const CHECK: &str = "multicast";

pub fn check(node: &Node, status: &Status, settings: &Settings) -> Vec<Finding> {
    let multicast = &status.multicast;
    if !settings.multicast {
        let message =
            "other members take part, and this node only relays; `multicast: true` lets its host join in";
        return Vec::from_iter((multicast.members > 0).then(|| Finding::ok(CHECK, message)));
    }
    let Some(tun) = &status.tun else {
        let message =
            "a node without a TUN only relays multicast, and its host can neither send nor receive any";
        return vec![Finding::warning(CHECK, message, "give it a TUN, or run `tunhop set multicast=false`")];
    };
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
            return Some(Finding::problem(CHECK, message, multicast::REMEDY));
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

fn check_stream(StreamStatus { group, missing, .. }: &StreamStatus) -> Option<Finding> {
    let more = if missing.len() > 1 { format!(" and {} more", missing.len() - 1) } else { String::new() };
    let message = format!("this host's stream to {group} does not reach {}{more}", missing.first()?);
    Some(Finding::warning(CHECK, message, "run `tunhop doctor` there, unless that member has gone"))
}

fn check_rate(status: &Status) -> Option<Finding> {
    let reason = DropReason::MulticastRate.to_string();
    let count = status.drops.get(&reason).filter(|&&count| count > 0)?;
    let message = format!("since this node started, {count} packets have been dropped as `{reason}`");
    let remedy = format!(
        "if that count still grows, have the sender make fewer and larger ones: a member may send {STREAM_RATE} a \
         second in streams, and {FLOOD_RATE} in broadcasts and discovery"
    );
    Some(Finding::warning(CHECK, message, remedy))
}
