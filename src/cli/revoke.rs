//! `tunhop revoke`: has the running node ban an invited member from the whole mesh.

use anyhow::Result;
use clap::Args;

use super::options::Query;
use crate::agent::control::Question;
use crate::node::status::Member;
use crate::trust::Name;

#[derive(Args)]
#[command(
    after_help = "A holder of the secret cannot be revoked. To shut one out, move the others to a new secret."
)]
pub struct Options {
    /// An invited member
    name: Name,
    #[command(flatten)]
    query: Query,
}

pub fn run(Options { name, query }: &Options) -> Result<()> {
    query.show(Question::Revoke(name.to_string()), |_revoked: Vec<Member>| {
        format!("{name} is revoked. Members that are away will learn of it when they return.")
    })
}
