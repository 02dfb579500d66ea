//! `tunhop ip`: prints a member's address, or this node's.

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;

use super::options::Query;
use crate::agent::control::Question;
use crate::node::status::{Member, MemberPath, Named};

#[derive(Args)]
pub struct Options {
    /// A member [default: this node]
    name: Option<String>,
    /// Print its IPv4 address, as is the default if it has one
    #[arg(short = '4', conflicts_with = "ipv6")]
    ipv4: bool,
    /// Print its IPv6 address
    #[arg(short = '6')]
    ipv6: bool,
    #[command(flatten)]
    query: Query,
}

pub fn run(Options { name, ipv4, ipv6, query }: &Options) -> Result<()> {
    let found: Option<Named> = name.clone().map(|name| query.ask(Question::Find(name))).transpose()?;
    let is_meant = |member: &Member| match &found {
        Some(found) => {
            !member.revoked && member.addresses.iter().any(|address| address.ip() == found.address)
        }
        None => member.path == MemberPath::Own,
    };
    let members: Vec<Member> = query.ask(Question::Members)?;
    let member = members.into_iter().filter(is_meant).max_by_key(|member| member.reachable);
    let member = member.context("that member has just gone; see `tunhop members`")?;
    let mut addresses: Vec<_> = member.addresses.iter().map(|address| address.ip()).collect();
    addresses.retain(|address| if address.is_ipv4() { !ipv6 } else { !ipv4 });
    addresses.sort_by_key(|address| address.is_ipv6());
    ensure!(!addresses.is_empty(), "{} has no address of that IP version", member.name);
    query.print(json!({"name": member.name, "address": addresses[0], "addresses": addresses}), |_| {
        addresses[0].to_string()
    })
}
