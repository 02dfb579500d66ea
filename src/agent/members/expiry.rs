//! Tells the user of invitations that end, and of what keeps a node from enforcing that.

use std::time::Duration;

use tracing::warn;

use super::known::KnownMembers;
use crate::agent::control::{Finding, Level};
use crate::node::Node;
use crate::time::in_words;
use crate::trust::{Certificate, WallClock};

/// A warning comes this many seconds before an invitation ends.
const NOTICE: u64 = 7 * 24 * 3600;
const CHECK: &str = "expiry";

/// Logs each change of [`own_finding`] once.
#[derive(Default)]
pub struct ExpiryLog {
    /// The level of the last finding, and whether the clock was plausible then.
    last: Option<(Level, bool)>,
}

impl ExpiryLog {
    pub fn update(&mut self, node: &Node) {
        let finding = own_finding(node);
        let state = finding.as_ref().map(|finding| (finding.level, node.status().clock().is_plausible()));
        if std::mem::replace(&mut self.last, state) != state
            && let Some(Finding { message, remedy: Some(remedy), .. }) = finding
        {
            warn!("{message}; {remedy}");
        }
    }
}

/// Returns what is wrong with this node's clock, or else with the end of its own invitation.
pub fn own_finding(node: &Node) -> Option<Finding> {
    let clock = node.status().clock();
    let own = node.own();
    if !clock.is_plausible() {
        let message = "this host's clock is plainly wrong, so the node cannot check whether invitations have \
                       expired, its own included, and accepts them";
        return Some(Finding::warning(CHECK, message, "set the clock, or if it is right, upgrade tunhop"));
    }
    let remedy = format!("{}, and give what it prints to `tunhop join` here", how_to_renew(own));
    let expires = own.claims.expires?;
    if own.has_expired(clock) {
        let ago = in_words(Duration::from_secs(clock.0 - expires));
        return Some(Finding::problem(CHECK, format!("this node's invitation expired {ago} ago"), remedy));
    }
    let left = in_words(time_left(own, clock)?);
    Some(Finding::warning(CHECK, format!("this node's invitation expires in {left}"), remedy))
}

/// Returns a warning of the other members whose invitations end soon, for a node that could renew them.
pub fn finding_for_secret_holder(node: &Node, members: KnownMembers) -> Option<Finding> {
    let clock = node.status().clock();
    if node.own().is_invited() || !clock.is_plausible() {
        return None;
    }
    let ending =
        Vec::from_iter(members.unrevoked().filter_map(|member| Some((time_left(member, clock)?, member))));
    let &(left, first) = ending.iter().min_by_key(|(left, _)| left)?;
    let others = match ending.len() - 1 {
        0 => String::new(),
        count => format!(", and {count} more within a week"),
    };
    let message = format!("the invitation of {} expires in {}{others}", first.name(), in_words(left));
    let remedy = format!("{}, and give what it prints to `tunhop join` there", how_to_renew(first));
    Some(Finding::warning(CHECK, message, remedy))
}

/// Returns how long a certificate lasts, if it ends within the notice and has not yet.
fn time_left(member: &Certificate, clock: WallClock) -> Option<Duration> {
    let seconds = member.claims.expires?.checked_sub(clock.0)?;
    (1..=NOTICE).contains(&seconds).then(|| Duration::from_secs(seconds))
}

fn how_to_renew(member: &Certificate) -> String {
    format!(
        "run `tunhop invite {} --renew --expires 30d` on a holder of the secret or with --secret-file",
        member.name()
    )
}
