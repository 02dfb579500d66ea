//! `tunhop revoke`: bans an invited member from the whole mesh.

use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use super::offline::Offline;
use super::options::Query;
use super::output::{self, list};
use super::pasted;
use crate::agent::Ledger;
use crate::agent::control::{Question, Status};
use crate::config::ConfigError;
use crate::node::status::Member;
use crate::trust::{DecodedRevocation, Name, PublicKey, Revocation, revocations_in};

/// This holds as many revocations as a mesh can have.
const MAX_INPUT_BYTES: u64 = 8 << 20;
/// This many revocations fit one request on the control socket.
const PER_REQUEST: usize = 8;

#[derive(Args)]
#[command(
    after_help = "A holder of the secret cannot be revoked. `tunhop rotate --without NAME` shuts one out."
)]
pub struct Options {
    /// An invited member's name, or its public key as `tunhop members --json` shows it
    #[arg(value_name = "NAME", value_parser = parse_target, required_unless_present_any = ["key", "apply"])]
    name: Option<String>,
    /// The public key to revoke, in place of a name
    #[arg(long, value_name = "PUBLIC_KEY", conflicts_with = "name")]
    key: Option<PublicKey>,
    /// Hand the revocations on standard input to the running node, which need not hold the secret
    #[arg(long, conflicts_with_all = ["name", "key", "secret_file"])]
    apply: bool,
    #[command(flatten)]
    offline: Offline,
    #[command(flatten)]
    query: Query,
}

/// Parses a member's name or public key.
pub fn parse_target(text: &str) -> Result<String, String> {
    match (text.parse::<Name>(), text.parse::<PublicKey>()) {
        (_, Ok(key)) => Ok(key.to_string()),
        (Ok(name), _) => Ok(name.to_string()),
        _ if !revocations_in(text).is_empty() => {
            Err("this is a revocation; pipe it into `revoke --apply`".into())
        }
        _ if Path::new(text).is_file() => Err("to apply a file, run `tunhop revoke --apply < FILE`".into()),
        (_, Err(fault)) if text.starts_with("tunhop1") => Err(fault.into()),
        (Err(fault), _) => Err(fault.to_string()),
    }
}

pub fn run(options: &Options) -> Result<()> {
    let query = &options.query;
    let Some(target) = options.name.clone().or(options.key.map(|key| key.to_string())) else {
        return query.print(apply(&read_revocations()?, query)?, describe);
    };
    match options.offline.open()? {
        Some(ledger) => print_revocations(ledger, &target, query),
        None => query.show(Question::Revoke(target), describe),
    }
}

fn describe(revoked: Vec<Member>) -> String {
    let mut names = Vec::from_iter(revoked.into_iter().map(|member| member.name));
    names.dedup();
    let verb = if names.len() > 1 { "are" } else { "is" };
    format!("{} {verb} revoked. Members that are away will learn of it when they return.", list(names))
}

fn print_revocations(mut ledger: Ledger, target: &str, query: &Query) -> Result<()> {
    let revocations = ledger.revoke(target)?;
    output::note("The mesh does not know yet. Give this to `tunhop revoke --apply` on any running member.");
    if query.json {
        let describe = |revocation: &Revocation| {
            let Revocation { name, key, .. } = revocation;
            json!({"name": name.as_str(), "key": key.to_string(), "revocation": revocation.to_text()})
        };
        return output::json(&Vec::from_iter(revocations.iter().map(describe)));
    }
    revocations.iter().try_for_each(|revocation| output::line(revocation.to_text()))
}

fn read_revocations() -> Result<Vec<DecodedRevocation>> {
    let revocations = revocations_in(&pasted::read("revocation", MAX_INPUT_BYTES)?);
    if revocations.is_empty() {
        let fault = "this is not a revocation; `tunhop revoke NAME --secret-file FILE` prints one";
        return Err(ConfigError::new(fault).into());
    }
    Ok(revocations)
}

/// Hands revocations to the node, and returns the members that they name. A bad one holds up no other.
fn apply(revocations: &[DecodedRevocation], query: &Query) -> Result<Vec<Member>> {
    let Status { neighbors, .. } = query.ask(Question::Status)?;
    let hand_over = |some: &[DecodedRevocation]| {
        let encoded = some.iter().cloned().collect::<Result<_, _>>().map_err(ConfigError::new)?;
        query.ask::<Vec<Member>>(Question::Apply(encoded))
    };
    let mut revoked = Vec::new();
    let mut failures = Vec::new();
    for (first, some) in (1..).step_by(PER_REQUEST).zip(revocations.chunks(PER_REQUEST)) {
        if let Ok(members) = hand_over(some) {
            revoked.extend(members);
            continue;
        }
        for (number, one) in (first..).zip(some.chunks(1)) {
            match hand_over(one) {
                Ok(members) => revoked.extend(members),
                Err(error) => failures.push((number, error)),
            }
        }
    }
    let total = revocations.len();
    let applied = total - failures.len();
    if applied > 0 && neighbors == 0 {
        output::note("warning: this node has no neighbour, so the mesh will not know until it has one");
    }
    match failures.into_iter().next() {
        None => Ok(revoked),
        Some((_, error)) if applied == 0 => Err(error),
        Some((number, error)) => {
            output::note(describe(revoked));
            bail!(
                "{applied} of {total} revocations are in force. Number {number} is the first that failed: {error:#}"
            )
        }
    }
}
