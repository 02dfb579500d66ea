//! `tunhop members`: lists who is online, how each is reached, and what each offers, within 80 columns.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::options::Query;
use super::output::{self, COLUMN_GAP, list, table};
use super::phrases::{describe_absence, describe_delay, describe_exit, note_warnings};
use crate::agent::control::{Question, Status};
use crate::agent::unix_time;
use crate::node::is_default_route;
use crate::node::status::{Member, MemberPath};
use crate::time::in_words;

const SCREEN_WIDTH: usize = 80;

/// The columns that are cut to fit the screen, and the least that is left of each.
const NAME: usize = 0;
const STATE: usize = 2;
const OFFERS: usize = 4;
const MIN_CUT_WIDTH: usize = 6;
const CUT_MARK: &str = "..";

#[derive(Args)]
pub struct Options {
    /// List revoked members too, as the JSON always does
    #[arg(short, long)]
    all: bool,
    /// Show every address, relay, group and offer, however wide that is
    #[arg(short, long)]
    wide: bool,
    #[command(flatten)]
    query: Query,
}

pub fn run(options: &Options) -> Result<()> {
    let mut members: Vec<Member> = options.query.ask(Question::Members)?;
    if options.query.json {
        return output::json(&members);
    }
    members.retain(|member| options.all || !member.revoked);
    members.sort_by_key(|member| (member.revoked, !member.reachable));
    output::line(if options.wide { render_wide(&members) } else { render(&members) })?;
    let status: Status = options.query.ask(Question::Status)?;
    if members.iter().any(|member| member.offers_exit() && member.path != MemberPath::Own) {
        output::note(describe_exit(&status));
    }
    note_warnings(&status);
    Ok(())
}

fn render(members: &[Member]) -> String {
    let header = ["NAME", "ADDRESS", "STATE", "DELAY", "OFFERS"];
    let row = |member: &Member| {
        let address = member.addresses.iter().map(|address| address.ip()).min();
        let address = address.map(|address| address.to_string()).unwrap_or_default();
        [
            member.name.clone(),
            address,
            describe_state(member),
            describe_delay(member),
            offers(member).join(", "),
        ]
    };
    let mut rows: Vec<_> = members.iter().map(row).collect();
    let mut widths: [usize; 5] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].len()).fold(header[column].len(), usize::max)
    });
    let room = SCREEN_WIDTH - usize::from(COLUMN_GAP) * (header.len() - 1);
    while widths.iter().sum::<usize>() > room {
        // Beside a whole IPv6 address, the state must give way too.
        let first_choice = [NAME, OFFERS]
            .into_iter()
            .filter(|&column| widths[column] > MIN_CUT_WIDTH)
            .max_by_key(|&column| widths[column]);
        widths[first_choice.unwrap_or(STATE)] -= 1;
    }
    for (row, member) in rows.iter_mut().zip(members) {
        row[OFFERS] = fit_offers(&offers(member), widths[OFFERS]);
        for (cell, width) in row.iter_mut().zip(widths).filter(|(cell, width)| cell.len() > *width) {
            *cell = cell.chars().take(width - CUT_MARK.len()).collect::<String>() + CUT_MARK;
        }
    }
    table(&header, rows)
}

fn render_wide(members: &[Member]) -> String {
    let row = |member: &Member| {
        let relay = member.via.as_ref().zip(member.hops).filter(|_| member.path == MemberPath::Relayed);
        let relay = relay.map(|(via, hops)| format!(" through {via}, {hops} hops")).unwrap_or_default();
        [
            member.name.clone(),
            list(member.addresses.iter().map(|address| address.ip())),
            describe_state(member) + &relay,
            describe_delay(member),
            describe_standing(member),
            member.version.clone().unwrap_or_default(),
            list(&member.groups),
            list(offers(member)),
        ]
    };
    table(
        &["NAME", "ADDRESSES", "STATE", "DELAY", "STANDING", "VERSION", "GROUPS", "OFFERS"],
        members.iter().map(row),
    )
}

fn describe_standing(member: &Member) -> String {
    match member.expires.and_then(|expires| expires.checked_sub(unix_time())) {
        Some(left) => format!("invited, {} left", in_words(Duration::from_secs(left))),
        None if member.invited => "invited".into(),
        None => "holds the secret".into(),
    }
}

fn offers(member: &Member) -> Vec<String> {
    let subnets = member.offers.iter().filter(|&&prefix| !is_default_route(prefix)).map(ToString::to_string);
    member.offers_exit().then(|| "exit".into()).into_iter().chain(subnets).collect()
}

/// Lists as many whole offers as fit, and counts the rest.
fn fit_offers(offers: &[String], width: usize) -> String {
    let with_first = |count: usize| {
        let rest = (count < offers.len()).then(|| format!("+{}", offers.len() - count));
        offers[..count].iter().cloned().chain(rest).collect::<Vec<_>>().join(", ")
    };
    (0..=offers.len().min(width)).rev().map(with_first).find(|text| text.len() <= width).unwrap_or_default()
}

fn describe_state(member: &Member) -> String {
    match &member.path {
        _ if member.revoked => "revoked".into(),
        _ if member.name_taken => "online, name taken".into(),
        MemberPath::Own => "this node".into(),
        MemberPath::Direct => "online, direct".into(),
        MemberPath::Relayed => "online, relayed".into(),
        MemberPath::OnDemand => "on demand".into(),
        MemberPath::None => describe_absence(member),
        MemberPath::Other(name) => name.clone(),
    }
}

#[cfg(test)]
mod tests {
    use expect_test::expect;

    use super::*;

    fn member(name: &str, address: &str, path: MemberPath, offers: &[&str]) -> Member {
        Member {
            name: name.into(),
            addresses: vec![address.parse().unwrap()],
            rtt_ms: matches!(path, MemberPath::Direct | MemberPath::Relayed).then_some(1234.5),
            last_seen: Some(unix_time() - 59 * 60),
            offers: offers.iter().map(|prefix| prefix.parse().unwrap()).collect(),
            path,
            ..Member::default()
        }
    }

    #[test]
    fn the_table_fits_80_columns_whatever_is_in_it() {
        let mut members = vec![
            member(
                "vps",
                "10.44.0.1/16",
                MemberPath::Direct,
                &["0.0.0.0/0", "::/0", "192.168.100.0/24", "10.1.0.0/16"],
            ),
            member(&"n".repeat(63), "10.144.200.200/16", MemberPath::Relayed, &["192.168.1.0/24"]),
            member("carol", "10.44.0.3/16", MemberPath::None, &[]),
        ];
        expect![[r#"
            NAME          ADDRESS         STATE                       DELAY     OFFERS
            vps           10.44.0.1       online, direct              1234 ms   exit, +2
            nnnnnnnnnn..  10.144.200.200  online, relayed             ~1234 ms  +1
            carol         10.44.0.3       offline, last seen 59m ago"#]]
        .assert_eq(&render(&members));
        members.push(member("dave", "fd11:2222:3333:4444:5555:6666:7777:8888/64", MemberPath::Own, &[]));
        let table = render(&members);
        assert_eq!(table.lines().map(str::len).max(), Some(SCREEN_WIDTH), "{table}");
    }
}
