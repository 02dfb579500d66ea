//! The words for members, exits and warnings that several commands print.

use super::output::{self, list};
use crate::agent::control::Status;
use crate::agent::{HostTraffic, unix_time};
use crate::node::status::{Member, MemberPath};
use crate::os;

pub const HOW_TO_OFFER: &str = "`sudo tunhop set announce.prefixes=0.0.0.0/0,::/0`";
pub const EXPIRED: &str = "expired";
pub const SHUT_OUT: &str = "shut out, as it cannot sign";

pub fn describe_absence(member: &Member) -> String {
    match member.last_seen {
        _ if member.expired => EXPIRED.into(),
        _ if member.shut_out => SHUT_OUT.into(),
        Some(time) => {
            format!("offline, last seen {} ago", output::rough_duration(unix_time().saturating_sub(time)))
        }
        None => "offline, never seen".into(),
    }
}

/// A tilde marks an estimate.
pub fn describe_delay(member: &Member) -> String {
    let mark = if member.path == MemberPath::Direct { "" } else { "~" };
    member
        .rtt_ms
        .map_or_else(String::new, |rtt| format!("{mark}{rtt:.digits$} ms", digits = usize::from(rtt < 9.95)))
}

/// Says which exit is in use, and by which traffic.
pub fn describe_exit(status: &Status) -> String {
    let Some(traffic) = status.exit_traffic else {
        return "The node is an older tunhop, which does not say what uses an exit; restart it.".into();
    };
    match (&status.exit, status.exit_choice.as_deref(), traffic) {
        (Some(exit), _, HostTraffic::None) if !os::IS_PORTABLE => format!(
            "The exit is {exit}, {}.\nOther programs go direct, unless you run `tunhop exit {exit} --all-traffic`.",
            traffic.describe()
        ),
        (Some(exit), ..) => format!("The exit is {exit}, {}.", traffic.describe()),
        (None, None | Some("none"), HostTraffic::None) => {
            "No exit is in use, so the host's traffic goes direct.".into()
        }
        (None, _, HostTraffic::None) => format!("No exit is in use: {}.", list(&status.exit_problem)),
        (None, ..) => format!(
            "No exit is in use: {}.\nThe host has no Internet until there is one, or you run `tunhop exit none`.",
            list(&status.exit_problem)
        ),
    }
}

/// Prints the node's urgent problems.
pub fn note_warnings(status: &Status) {
    for warning in &status.warnings {
        output::note(format_args!("warning: {warning}; see `tunhop doctor`"));
    }
}
