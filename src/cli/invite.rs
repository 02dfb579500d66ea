use anyhow::Result;
use clap::Args;

use super::options::Query;
use super::output::{self, list};
use crate::agent::control::{InviteRequest, Invited, Question};
use crate::config::{MeshAddress, Prefix, Setting};
use crate::os::files;
use crate::stack::HostPort;
use crate::trust::{Group, Name, PublicKey};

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
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = |text: &str| Prefix::parse(text).map(|it| it.0))]
    announce: Vec<ipnetwork::IpNetwork>,
    /// Its address in the mesh; repeatable [default: free ones in this node's subnets]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = |text: &str| MeshAddress::parse(text).map(|it| it.0))]
    address: Vec<ipnetwork::IpNetwork>,
    /// Certify what `tunhop key` printed on the new node, so that no private key has to travel
    #[arg(long, alias = "public-key", value_name = "PUBLIC_KEY")]
    key: Option<PublicKey>,
    #[command(flatten)]
    query: Query,
}

pub fn run(options: Options) -> Result<()> {
    let invite = InviteRequest {
        name: options.name.to_string(),
        addresses: options.address,
        groups: options.group.iter().map(|group| group.0.to_string()).collect(),
        grants: options.announce,
        key: options.key.map(|key| key.to_string()),
        peers: options.peer.iter().map(ToString::to_string).collect(),
    };
    files::make_private_if_file(std::io::stdout()).ok();
    options.query.show(Question::Invite(invite), |invited: Invited| {
        let Invited { name, addresses, peers, invitation } = invited;
        output::note(format_args!("{name} gets {}, and will dial {}.", list(addresses), list(&peers)));
        if peers.is_empty() {
            output::note("This node knows no way in, so the new one needs a --peer unless it shares a LAN with a member.");
        }
        let risk = if options.key.is_some() { "it shows where members listen" } else { "whoever has it can join" };
        output::note(format_args!("Give this line to `tunhop join` there. Send it privately: {risk}."));
        invitation
    })
}
