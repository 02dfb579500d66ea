//! `tunhop invite`: has the running node certify a new member, and prints the invitation.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use ipnetwork::IpNetwork;

use super::options::Query;
use super::output::{self, list};
use crate::agent::control::{InviteRequest, Invited, Question};
use crate::config::{MeshAddress, Prefix, Setting, doubt_about_prefix};
use crate::os::files;
use crate::packet::is_local;
use crate::stack::HostPort;
use crate::trust::{Group, Name, PublicKey};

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
    /// Its address in the mesh; repeatable [default: free ones in this node's subnets]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_address)]
    address: Vec<IpNetwork>,
    /// Certify what `tunhop key` printed on the new node, so that no private key has to travel
    #[arg(long, alias = "public-key", value_name = "PUBLIC_KEY")]
    key: Option<PublicKey>,
    #[command(flatten)]
    query: Query,
}

fn parse_prefix(text: &str) -> Result<IpNetwork, String> {
    Prefix::parse(text).map(|Prefix(prefix)| prefix)
}

fn parse_address(text: &str) -> Result<IpNetwork, String> {
    MeshAddress::parse(text).map(|MeshAddress(address)| address)
}

pub fn run(options: Options) -> Result<()> {
    for doubt in options.announce.iter().copied().filter_map(doubt_about_prefix) {
        output::note(format_args!("warning: {doubt}"));
    }
    let request = InviteRequest {
        name: options.name.to_string(),
        addresses: options.address,
        groups: options.group.iter().map(|Group(name)| name.to_string()).collect(),
        grants: options.announce,
        key: options.key.map(|key| key.to_string()),
        peers: options.peer.iter().map(ToString::to_string).collect(),
    };
    // An invitation may hold the new member's private key.
    files::make_private_if_file(std::io::stdout()).ok();
    let risk =
        if options.key.is_some() { "it shows where members listen" } else { "whoever has it can join" };
    options.query.show(Question::Invite(request), |invited: Invited| {
        print_instructions(&invited, risk);
        warn_of_unknown_hosts(options.peer);
        invited.invitation
    })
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

/// Tells the user what the invitation gives and how to pass it on. `risk` is the reason to keep it private.
fn print_instructions(Invited { name, addresses, peers, .. }: &Invited, risk: &str) {
    output::note(format_args!("{name} gets {}, and will dial {}.", list(addresses), list(peers)));
    if peers.is_empty() {
        output::note(
            "This node knows no way in, so the new one needs a --peer unless it shares a LAN with a member.",
        );
    } else if peers.iter().all(|peer| peer.parse().is_ok_and(|peer: SocketAddr| is_local(peer.ip()))) {
        output::note(format_args!(
            "Those are private addresses. If {name} is elsewhere, it needs a member's public one: `tunhop \
             join --peer HOST`."
        ));
    }
    output::note(format_args!("Give this line to `tunhop join` there. Send it privately: {risk}."));
}
