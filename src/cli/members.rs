use anyhow::Result;

use super::options::Query;
use super::output::{list, table};
use crate::agent::control::Question;
use crate::node::status::Member;

pub fn run(query: &Query) -> Result<()> {
    query.show(Question::Members, |members: Vec<Member>| {
        let row = |member: Member| {
            let reached = match (member.path.as_str(), member.via, member.hops) {
                _ if member.revoked => "revoked".into(),
                ("self", ..) => "this node".into(),
                ("none", ..) => "no".into(),
                ("relayed", Some(via), Some(hops)) => format!("through {via}, {hops} hops"),
                (other, ..) => other.into(),
            };
            [
                member.name + if member.name_taken { " (name taken)" } else { "" },
                list(member.addresses.iter().map(|address| address.ip())),
                list(member.groups),
                if member.invited { "invited" } else { "holds the secret" }.into(),
                reached,
            ]
        };
        table(&["NAME", "ADDRESSES", "GROUPS", "STANDING", "REACHED"], members.into_iter().map(row))
    })
}
