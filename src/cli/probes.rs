//! What `ping` and `trace` share: finding a member, probing it through the running node, and summing up.

use std::net::IpAddr;

use anyhow::{Result, anyhow};
use serde::Serialize;

use super::options::Query;
use super::output;
use super::phrases::{EXPIRED, SHUT_OUT, describe_absence};
use crate::agent::control::{Question, SHUT_OUT_REMEDY, Status};
use crate::node::status::{Echo, Member, Named, NextHop};

/// How this node reaches a member. It is the JSON field `path`.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PathKind {
    /// The member is this node.
    #[serde(rename = "self")]
    ThisNode,
    Direct,
    Relayed,
    #[serde(rename = "none")]
    Unreachable,
}

/// The two ends of a ping or a trace.
pub struct Ends {
    pub own: Named,
    pub target: Named,
}

impl Ends {
    /// Looks up this node, and the member that `name_or_address` leads to.
    pub fn find(query: &Query, name_or_address: &str) -> Result<Self> {
        let status: Status = query.ask(Question::Status)?;
        let own_address = status.addresses.first().map(|address| address.ip().to_string());
        let own = query.ask(Question::Find(own_address.unwrap_or(status.name)))?;
        let target: Named = query.ask(Question::Find(name_or_address.into()))?;
        if let Ok(address) = name_or_address.parse()
            && !belongs_to_a_member(query, address)?
        {
            output::note(format_args!("{address} is behind {}; only that gateway is asked", target.name));
        }
        Ok(Self { own, target })
    }
}

/// Returns "offline, last seen …" if the node has no path to `target`.
pub fn absence_of(query: &Query, target: &Named) -> Result<Option<String>> {
    let members: Vec<Member> = query.ask(Question::Members)?;
    let has_address =
        |member: &&Member| member.addresses.iter().any(|network| network.ip() == target.address);
    let member = members.iter().filter(has_address).max_by_key(|member| member.reachable);
    Ok(member.filter(|member| !member.reachable).map(describe_absence))
}

/// Returns the error for a member that is offline. That may be this node's own doing.
pub fn offline_error(query: &Query, target: &Named, absence: &str) -> Result<anyhow::Error> {
    let remedy = match query.ask::<Status>(Question::Status)? {
        _ if absence == EXPIRED => "`tunhop invite --renew` extends its invitation",
        _ if absence == SHUT_OUT => SHUT_OUT_REMEDY,
        Status { neighbors: 0, peers, .. } if !peers.is_empty() => {
            "this node has no link at all, and `tunhop doctor` says why"
        }
        _ => "start tunhop there, or run `tunhop doctor` there if it runs",
    };
    Ok(anyhow!("{} is {absence}; {remedy}", target.name))
}

fn belongs_to_a_member(query: &Query, address: IpAddr) -> Result<bool> {
    let members: Vec<Member> = query.ask(Question::Members)?;
    Ok(members.iter().flat_map(|member| &member.addresses).any(|network| network.ip() == address))
}

/// Sends one probe to `member`. Returns the round-trip time in milliseconds, or `None` if no answer came.
pub fn round_trip_ms(query: &Query, member: &Named) -> Result<Option<f64>> {
    let echo: Option<Echo> = query.ask(Question::Inquire { to: member.address, about: None })?;
    Ok(echo.map(|echo| echo.rtt_ms))
}

/// What comes of asking a member for its next hop.
pub enum RouteAnswer {
    NextHop(NextHop),
    NoRoute,
    NoAnswer,
}

/// Asks `member` where it sends packets for `target`.
pub fn ask_next_hop(query: &Query, member: &Named, target: &Named) -> Result<RouteAnswer> {
    let echo = query.ask(Question::Inquire { to: member.address, about: Some(target.address) })?;
    Ok(match echo {
        Some(Echo { next: Some(next), .. }) => RouteAnswer::NextHop(next),
        Some(Echo { next: None, .. }) => RouteAnswer::NoRoute,
        None => RouteAnswer::NoAnswer,
    })
}

/// The loss and delay of a series of probes. The field names are those of the JSON.
#[derive(Serialize)]
pub struct Statistics {
    pub sent: usize,
    pub received: usize,
    /// The share of the probes that got no answer, from 0 to 1.
    pub loss: f64,
    /// The median round-trip time of those that got one.
    pub rtt_ms: Option<f64>,
    /// The round-trip time of each probe, in order.
    rtts_ms: Vec<Option<f64>>,
}

impl Statistics {
    pub fn of(rtts_ms: Vec<Option<f64>>) -> Self {
        let answered: Vec<f64> = rtts_ms.iter().flatten().copied().collect();
        let sent = rtts_ms.len();
        let received = answered.len();
        Self { sent, received, loss: 1.0 - received as f64 / sent as f64, rtt_ms: median(answered), rtts_ms }
    }
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    let lower = values[(values.len() - 1) / 2];
    Some(upper.midpoint(lower))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_leaves_out_lost_probes() {
        let statistics = Statistics::of(vec![Some(4.0), None, Some(1.0), None]);
        assert_eq!(statistics.loss, 0.5);
        assert_eq!(statistics.rtt_ms, Some(2.5));
        assert_eq!(Statistics::of(vec![Some(9.0), Some(1.0), Some(2.0)]).rtt_ms, Some(2.0));
        assert_eq!(Statistics::of(vec![None]).rtt_ms, None);
    }

    #[test]
    fn paths_have_their_documented_names() {
        let kinds = [PathKind::ThisNode, PathKind::Direct, PathKind::Relayed, PathKind::Unreachable];
        assert_eq!(serde_json::to_string(&kinds).unwrap(), r#"["self","direct","relayed","none"]"#);
    }
}
