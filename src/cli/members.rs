//! `tunhop members`: lists the mesh's members, and how the running node reaches each.

use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::status::Member;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Members, |members: Vec<Member>| {
        table(&["NAME", "ADDRESSES", "GROUPS", "STANDING", "REACHED"], members.iter().map(row))
    })
}

fn row(member: &Member) -> [String; 5] {
    let name_conflict = if member.name_taken { " (name taken)" } else { "" };
    let standing = if member.invited { "invited" } else { "holds the secret" };
    [
        format!("{}{name_conflict}", member.name),
        list(member.addresses.iter().map(|address| address.ip())),
        list(&member.groups),
        standing.into(),
        describe_path(member),
    ]
}

fn describe_path(member: &Member) -> String {
    if member.revoked {
        return "revoked".into();
    }
    match (member.path.as_str(), &member.via, member.hops) {
        ("self", ..) => "this node".into(),
        ("none", ..) => "no".into(),
        ("relayed", Some(via), Some(hops)) => format!("through {via}, {hops} hops"),
        (other, ..) => other.into(),
    }
}
