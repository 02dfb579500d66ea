//! `tunhop rotate`: moves a running mesh to a new secret.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::json;

use super::offline::Offline;
use super::options::Query;
use super::revoke::parse_target;
use super::secret::create_file;
use super::{output, pasted};
use crate::agent::Ledger;
use crate::agent::control::{Fate, Question, RotateRequest, Rotated, RotatedMember};
use crate::config::ConfigError;
use crate::node::status::Member;
use crate::trust::Rotation;

/// The command stops waiting for members when none has moved for this long.
const PATIENCE: Duration = Duration::from_secs(15);
/// No member moves before every ticket has reached it, which takes at most this long for each.
const TIME_PER_TICKET: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(200);

const BEHIND_A_RELAY: &str = "Whoever is linked only through a member that is left out needs another peer.";

#[derive(Args)]
#[command(
    after_help = "Every member that this node knows of is kept, and those that hold the old secret get the \
                        new one. If the secret has leaked, read the list of --dry-run first."
)]
pub struct Options {
    /// Leave out the member with this name or public key; may be repeated
    #[arg(long, value_name = "NAME", value_parser = parse_target)]
    without: Vec<String>,
    /// List who would be kept and who left out, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Hand the rotation on standard input to the running node, which need not hold the secret
    #[arg(long, conflicts_with = "secret_file")]
    apply: bool,
    #[command(flatten)]
    offline: Offline,
    /// With --secret-file: the new file for the new secret
    #[arg(short, long, value_name = "FILE", requires = "secret_file")]
    output: Option<PathBuf>,
    #[command(flatten)]
    query: Query,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(ledger) = options.offline.open()? {
        return sign(&ledger, options);
    }
    let signed = options.apply.then(read_rotation).transpose()?;
    let request = RotateRequest { without: options.without.clone(), signed, is_dry_run: options.dry_run };
    let mut rotated: Rotated = options.query.ask(Question::Rotate(request))?;
    let count = |rows: &[RotatedMember], state| rows.iter().filter(|row| row.state == state).count();
    // The node itself is one of the members that are online.
    let is_alone = count(&rotated.members, Fate::Online) == 1 && count(&rotated.members, Fate::Away) > 0;
    if is_alone {
        output::note(
            "warning: no other member is online. If this node has missed a rotation, they cannot follow it",
        );
    }
    if options.dry_run {
        return print_plan(rotated, &options.query);
    }
    let lost = wait_for_members(&mut rotated.members, &options.query)
        .context("the rotation has begun, and goes on when the node is back")?;
    if !lost.is_empty() {
        output::note(format_args!(
            "warning: there is no longer a route to {}. {BEHIND_A_RELAY}",
            output::list(lost)
        ));
    }
    let late = count(&rotated.members, Fate::Online);
    if let Some(path) = &rotated.secret_file {
        let when = if is_alone || late > 0 { "Once the others have followed, replace" } else { "Replace" };
        output::note(format_args!(
            "The new secret is in {}. {when} your copies of the old one.",
            path.display()
        ));
    }
    options.query.print(rotated, |rotated| table(&rotated.members))?;
    if late > 0 {
        bail!(
            "the rotation is in force, but {late} of the members that are online have not been seen to follow it. \
             If another holder has rotated at the same time, the mesh is splitting; see docs/security.md"
        );
    }
    Ok(())
}

/// Signs a rotation with no node running, and prints it for `--apply`.
fn sign(ledger: &Ledger, options: &Options) -> Result<()> {
    let selection = ledger.selection(&options.without)?;
    let generation = ledger.generation().saturating_add(1);
    let mut rotated = Rotated { generation, secret_file: None, members: selection.rows(|_| false) };
    if options.dry_run {
        return print_plan(rotated, &options.query);
    }
    let path = options
        .output
        .as_ref()
        .ok_or(ConfigError::new("name a new file for the new secret with --output"))?;
    let (secret, rotation) = ledger.rotate(&selection)?;
    create_file(path, &secret)?;
    let kept = table(&rotated.members);
    if options.query.json {
        rotated.secret_file = Some(path.clone());
        let mut fields = json!(rotated);
        fields["rotation"] = rotation.to_text().into();
        output::json(&fields)?;
    } else {
        output::line(rotation.to_text().trim_end())?;
    }
    output::note(format_args!(
        "{kept}\nThe mesh does not know yet. Give this to `tunhop rotate --apply` on any running member, and sign \
         with {} from then on.",
        path.display()
    ));
    ledger.mark_superseded()
}

fn print_plan(rotated: Rotated, query: &Query) -> Result<()> {
    if rotated.members.iter().any(|row| row.state == Fate::Excluded) {
        output::note(BEHIND_A_RELAY);
    }
    output::note("Nothing has changed. A rotation would do this:");
    query.print(rotated, |rotated| table(&rotated.members))
}

fn read_rotation() -> Result<String> {
    let mut text = pasted::read("rotation", RotateRequest::MAX_SIGNED_BYTES)?;
    // The node skips all else anyway, and JSON's escapes for it could outgrow a request.
    text.retain(|letter| letter.is_ascii_alphanumeric());
    if Rotation::items_in(&text).is_some_and(|items| items.is_empty()) {
        bail!(ConfigError::new(
            "this is not a rotation; `tunhop rotate --secret-file FILE -o NEW` prints one"
        ));
    }
    Ok(text)
}

/// Updates the rows as the node hears from the members, until none that is online is behind. Returns the
/// names of those that were online, and are no longer.
fn wait_for_members(rows: &mut [RotatedMember], query: &Query) -> Result<BTreeSet<String>> {
    let mut lost = BTreeSet::new();
    let mut deadline = Instant::now() + PATIENCE + TIME_PER_TICKET * rows.len() as u32;
    loop {
        let members: Vec<Member> = query.ask(Question::Members)?;
        let keys_of = |is_chosen: fn(&Member) -> bool| -> BTreeSet<_> {
            members
                .iter()
                .filter(|member| is_chosen(member))
                .filter_map(|member| member.key.as_ref())
                .collect()
        };
        let moved = keys_of(|member| member.reachable && !member.behind);
        // In the reactive mode, nobody knows who is away.
        let late = keys_of(|member| member.hops.is_some() && member.behind);
        for row in rows.iter_mut().filter(|row| matches!(row.state, Fate::Online | Fate::Away)) {
            let before = row.state;
            row.state = if late.contains(&row.key) { Fate::Online } else { Fate::Away };
            if moved.contains(&row.key) {
                row.state = Fate::Moved;
                deadline = deadline.max(Instant::now() + PATIENCE);
            }
            if row.state != Fate::Away {
                lost.remove(&row.name);
            } else if before == Fate::Online {
                lost.insert(row.name.clone());
            }
        }
        if late.is_empty() || Instant::now() >= deadline {
            return Ok(lost);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn table(rows: &[RotatedMember]) -> String {
    let cells = |row: &RotatedMember| {
        let gets = match row {
            _ if !row.state.is_kept() => "nothing",
            RotatedMember { invited: true, .. } => "the new mesh key",
            RotatedMember { invited: false, .. } => "the new secret",
        };
        let state = match row.state {
            Fate::Moved => "moved",
            Fate::Online => "online",
            Fate::Away => "kept; follows when it can",
            Fate::Excluded => "left out",
            Fate::Revoked => "left out: revoked",
            Fate::Expired => "left out: expired",
        };
        [row.name.clone(), row.address.to_string(), gets.into(), state.into()]
    };
    output::table(&["NAME", "ADDRESS", "GETS", "STATE"], rows.iter().map(cells))
}
