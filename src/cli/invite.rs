//! `tunhop invite`: has a member certified, by the running node or with the secret's file, and prints the
//! invitation.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use ipnetwork::IpNetwork;

use super::offline::Offline;
use super::options::{Query, parse_assignment};
use super::output::{self, list};
use super::phrases::HOW_TO_OFFER;
use crate::agent::control::{InviteRequest, Invited, Question, Status};
use crate::agent::{Ledger, state};
use crate::config::{Flag, MeshAddress, Prefix, Setting, doubt_about_prefix, inherited};
use crate::os::files;
use crate::packet::is_local;
use crate::stack::HostPort;
use crate::time::in_words;
use crate::trust::{DEFAULT_SUBNET, Group, Invitation, Name, PublicKey, Version, everything};

/// The look-up of the peers only serves a warning, so the command waits no longer for it.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Options {
    /// The new member's name
    name: Name,
    /// Where it finds the mesh; repeatable [default: this node, and members that this node knows]
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = HostPort::parse)]
    peer: Vec<HostPort>,
    /// A group that firewalls can name; repeatable
    #[arg(long, alias = "groups", value_name = "NAME", value_delimiter = ',')]
    group: Vec<Group>,
    /// A prefix within which it may be a gateway; repeatable
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = parse_prefix)]
    announce: Vec<IpNetwork>,
    /// Let it be an exit: grant the default routes, and nothing within them
    #[arg(long)]
    exit: bool,
    /// Its address in the mesh; repeatable [default: free ones in this node's subnets]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_address)]
    address: Vec<IpNetwork>,
    /// Certify what `tunhop key` printed on the new node, so that no private key has to travel
    #[arg(long, alias = "public-key", value_name = "PUBLIC_KEY")]
    key: Option<PublicKey>,
    /// End its membership after this time, such as 12h, 30d or 1y [default: never]
    #[arg(long, value_name = "TIME", value_parser = parse_lifetime)]
    expires: Option<Lifetime>,
    /// Give an invited member the later end of --expires; it keeps its key, addresses, groups and grants
    #[arg(long, requires = "expires", conflicts_with_all = ["peer", "group", "announce", "exit", "address", "key"])]
    renew: bool,
    #[command(flatten)]
    offline: Offline,
    /// With --secret-file: the mesh's IPv4 subnet [default: the last that was given, or 10.44.0.0/16]
    #[arg(long, value_name = "CIDR", requires = "secret_file")]
    subnet: Option<String>,
    /// With --secret-file: a setting that the mesh shares, such as routing.mode=cluster; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment, requires = "secret_file")]
    set: Vec<Flag>,
    #[command(flatten)]
    query: Query,
}

/// How long an invitation lasts, unless that is for ever.
#[derive(Clone, Copy)]
struct Lifetime(Option<Duration>);

fn parse_lifetime(text: &str) -> Result<Lifetime, &'static str> {
    const DAY: u64 = 24 * 3600;
    const UNITS: [(&str, u64); 7] =
        [("s", 1), ("m", 60), ("min", 60), ("h", 3600), ("d", DAY), ("w", 7 * DAY), ("y", 365 * DAY)];
    const LONGEST: u64 = 100 * 365 * DAY;
    if text == "never" {
        return Ok(Lifetime(None));
    }
    let (count, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = UNITS.into_iter().find(|&(name, _)| name == unit).map(|(_, seconds)| seconds);
    let seconds = unit.zip(count.trim().parse::<u64>().ok()).map(|(unit, count)| count.saturating_mul(unit));
    match seconds {
        Some(seconds @ 1..=LONGEST) => Ok(Lifetime(Some(Duration::from_secs(seconds)))),
        _ => Err("write `never`, or a whole number with s, min, h, d, w or y, such as 30d, of at most 100y"),
    }
}

fn parse_prefix(text: &str) -> Result<IpNetwork, String> {
    Prefix::parse(text).map(|Prefix(prefix)| prefix)
}

fn parse_address(text: &str) -> Result<IpNetwork, String> {
    MeshAddress::parse(text).map(|MeshAddress(address)| address)
}

impl Options {
    fn lifetime(&self) -> Option<Duration> {
        self.expires.and_then(|Lifetime(lifetime)| lifetime)
    }

    fn request(&self) -> InviteRequest {
        let mut grants = self.announce.clone();
        if self.exit {
            grants.retain(|grant| grant.prefix() > 0);
            grants.extend(everything());
        }
        InviteRequest {
            name: self.name.to_string(),
            addresses: self.address.clone(),
            groups: self.group.iter().map(|Group(name)| name.to_string()).collect(),
            grants,
            key: self.key.map(|key| key.to_string()),
            peers: self.peer.iter().map(ToString::to_string).collect(),
            lifetime_s: self.lifetime().map(|lifetime| lifetime.as_secs()),
            renews: self.renew,
        }
    }
}

pub fn run(options: Options) -> Result<()> {
    for doubt in options.announce.iter().copied().filter_map(doubt_about_prefix) {
        output::note(format_args!("warning: {doubt}"));
    }
    // An invitation may hold the new member's private key.
    files::make_private_if_file(std::io::stdout()).ok();
    let invited = match options.offline.open()? {
        Some(ledger) => invite_offline(&options, ledger)?,
        None => ask_node(&options)?,
    };
    for warning in &invited.warnings {
        output::note(format_args!("warning: {warning}"));
    }
    if options.announce.iter().any(|grant| grant.prefix() == 0) {
        explain_default_route(&invited);
    }
    options.query.print(invited, |invited| {
        if options.renew {
            print_renewal(&invited, &options);
        } else {
            print_instructions(&invited, &options);
        }
        warn_of_unknown_hosts(options.peer.clone());
        invited.invitation
    })
}

fn ask_node(options: &Options) -> Result<Invited> {
    if options.exit || options.expires.is_some() {
        // The first release ignores the fields that it does not know, and would grant more than is asked.
        let Status { version, .. } = options.query.ask(Question::Status)?;
        ensure!(
            version != Version::FIRST.to_string(),
            "the running node is tunhop {version}, which knows neither --exit nor --expires; restart it"
        );
    }
    options.query.ask(Question::Invite(options.request()))
}

fn invite_offline(options: &Options, mut ledger: Ledger) -> Result<Invited> {
    let mut flags = options.set.clone();
    flags.extend(options.subnet.clone().map(|value| Flag {
        name: "--subnet".into(),
        key: "subnet".into(),
        value,
    }));
    let is_state_folder = matches!(state::stored_key(ledger.folder()), Ok(Some(_)));
    let is_named = flags.iter().any(|flag| flag.key == "subnet");
    let on_record = ledger.subnet()?;
    let settings = inherited::load(flags, is_state_folder.then(|| ledger.folder()), on_record)?;
    let is_first_use = on_record.is_none() && settings.addresses.is_empty() && !options.renew;
    if is_named || is_first_use {
        ledger.store_subnet(settings.subnet)?;
    }
    // The lists may have been copied from a node whose settings have stayed behind.
    if is_first_use && !is_named && settings.subnet == DEFAULT_SUBNET {
        output::note(format_args!(
            "No subnet was on record, so it is {DEFAULT_SUBNET}. If the mesh has another, revoke this and give \
             --subnet."
        ));
    }
    ledger.invite(&options.request(), &settings)
}

/// The new member may have other DNS servers, so a name that this host does not know is no error.
fn warn_of_unknown_hosts(peers: Vec<HostPort>) {
    let (sender, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        let is_unknown = |peer: &HostPort| (peer.host.as_str(), peer.port).to_socket_addrs().is_err();
        sender.send(Vec::from_iter(peers.into_iter().filter(is_unknown))).ok();
    });
    for HostPort { host, .. } in outcome.recv_timeout(LOOKUP_PATIENCE).unwrap_or_default() {
        output::note(format_args!(
            "warning: {host} does not resolve here. If it is misspelt, add `--peer HOST` to `join` there."
        ));
    }
}

/// Says what a default route in `--announce` has granted, which depends on the version that has signed.
fn explain_default_route(invited: &Invited) {
    let invitation = invited.invitation.parse::<Invitation>();
    output::note(if invitation.is_ok_and(|signed| signed.certificate.claims.has_exact_default_routes) {
        "A default route grants only itself, as --exit does. Each subnet needs an --announce of its own."
    } else {
        "warning: the running node is older, so its default route grants every subnet too"
    });
}

fn print_renewal(Invited { name, .. }: &Invited, options: &Options) {
    let end = options.lifetime().map_or("never".into(), |lifetime| format!("in {}", in_words(lifetime)));
    output::note(format_args!(
        "Give this line to `tunhop join` on {name}. Its invitation then expires {end}."
    ));
}

/// Tells the user what the invitation gives and how to pass it on.
fn print_instructions(Invited { name, addresses, peers, .. }: &Invited, options: &Options) {
    output::note(format_args!("{name} gets {}, and will dial {}.", list(addresses), list(peers)));
    if let Some(lifetime) = options.lifetime() {
        output::note(format_args!("It is shut out in {}, unless it is renewed.", in_words(lifetime)));
    }
    if options.exit {
        output::note(format_args!("It offers an exit once {HOW_TO_OFFER} has been run there."));
    }
    if peers.is_empty() {
        output::note(
            "No way in is known, so it needs a --peer unless it is the first, or shares a LAN with a member.",
        );
    } else if peers.iter().all(|peer| peer.parse().is_ok_and(|peer: SocketAddr| is_local(peer.ip()))) {
        output::note(format_args!(
            "Those are private addresses. If {name} is elsewhere, it needs a member's public one: `tunhop \
             join --peer HOST`."
        ));
    }
    let risk =
        if options.key.is_some() { "it shows where members listen" } else { "whoever has it can join" };
    output::note(format_args!("Give this line to `tunhop join` there. Send it privately: {risk}."));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_needs_a_unit_and_must_not_be_nothing() {
        let seconds =
            |text| parse_lifetime(text).map(|Lifetime(lifetime)| lifetime.map(|span| span.as_secs()));
        assert_eq!(
            ["90s", "30d", "2 w", "never"].map(seconds),
            [Some(90), Some(2_592_000), Some(1_209_600), None].map(Ok)
        );
        for text in ["30", "0d", "-1d", "1.5d", "d", "6months", "2027-01-01", "101y", "99999999999999999y"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }
}
