//! `tunhop members`: lists the mesh's members, and how the running node reaches each.

use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::status::{Member, MemberPath};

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
    match (&member.path, &member.via, member.hops) {
        (MemberPath::Own, ..) => "this node".into(),
        (MemberPath::Direct, ..) => "direct".into(),
        (MemberPath::Relayed, Some(via), Some(hops)) => format!("through {via}, {hops} hops"),
        (MemberPath::Relayed, ..) => "relayed".into(),
        (MemberPath::OnDemand, ..) => "on demand".into(),
        (MemberPath::None, ..) => "no".into(),
        (MemberPath::Other(name), ..) => name.clone(),
    }
}
