//! The messages on the control socket, each of which is one line of JSON.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::agent::host::{Fault, HostTraffic};
use crate::config::remembered::Change;
use crate::node::status::MulticastStatus;

/// The one line that a client sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// The node sends one reply.
    Ask(Question),
    /// The node replies with null, and then with a [`Captured`] for each OLSR packet.
    Capture,
    /// The node replies with null. The client then sends the descriptors of a `Guest`, and gets null again.
    Exec,
}

/// A request that gets one reply. Most are named after the command that asks them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Status,
    Neighbors,
    Routes,
    Topology,
    Members,
    Doctor,
    Invite(InviteRequest),
    /// Revokes the invited members that have this name or this public key.
    Revoke(String),
    /// Applies revocations that were signed elsewhere.
    Apply(Vec<Vec<u8>>),
    /// Moves the mesh to a new secret. The reply is [`Rotated`].
    Rotate(RotateRequest),
    /// Asks which member a name or an address leads to.
    Find(String),
    /// Asks the member at `to` for an echo, and for its next hop toward `about`.
    /// The reply is null if the member does not answer in time.
    Inquire {
        to: IpAddr,
        about: Option<IpAddr>,
    },
    /// Changes settings, and remembers that. The reply is a [`SetOutcome`].
    Set(Vec<Change>),
    /// Stores what the node's flags and variables say. The reply is [`Kept`].
    Remember,
    Stop,
}

impl Question {
    /// Whether it neither changes the node nor tells a secret, so that any local user may ask it.
    pub fn is_for_readers(&self) -> bool {
        match self {
            Self::Status | Self::Neighbors | Self::Routes | Self::Topology | Self::Members | Self::Doctor => {
                true
            }
            Self::Find(_) | Self::Inquire { .. } => true,
            Self::Invite(_) | Self::Revoke(_) | Self::Apply(_) | Self::Rotate(_) => false,
            Self::Set(_) | Self::Remember | Self::Stop => false,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RotateRequest {
    /// The names and public keys of the members to leave out.
    pub without: Vec<String>,
    /// The text of a rotation that was signed elsewhere. Without it, the node signs one.
    pub signed: Option<String>,
    pub is_dry_run: bool,
}

impl RotateRequest {
    /// This holds the text of a rotation with as many tickets as one can have.
    pub const MAX_SIGNED_BYTES: u64 = 32 << 20;
}

/// The reply to [`Question::Rotate`].
#[derive(Serialize, Deserialize)]
pub struct Rotated {
    /// How often the mesh has been rotated, with this time.
    pub generation: u32,
    /// Where the new secret is, if it was made here.
    pub secret_file: Option<PathBuf>,
    pub members: Vec<RotatedMember>,
}

#[derive(Serialize, Deserialize)]
pub struct RotatedMember {
    pub name: String,
    pub key: String,
    pub address: IpAddr,
    /// This is false for a holder of the secret, which gets the new one.
    pub invited: bool,
    pub state: Fate,
}

/// What has become of a member in a rotation.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// It has been heard from under the new keys.
    Moved,
    /// It is kept and has a route, and has not been heard from under the new keys yet.
    Online,
    /// It is kept, and is not known to be reachable.
    Away,
    /// It is named by `--without`.
    Excluded,
    Revoked,
    Expired,
}

impl Fate {
    pub fn is_kept(self) -> bool {
        matches!(self, Self::Moved | Self::Online | Self::Away)
    }
}

/// The reply to [`Question::Set`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetOutcome {
    /// Nothing has changed, for this fault in the settings.
    Invalid(String),
    Changed(Changed),
}

/// What to do about a member that cannot sign its routing messages, and is refused for that.
pub const SHUT_OUT_REMEDY: &str =
    "upgrade tunhop there, or run `tunhop set routing.require_signatures=false` here";

/// This stands among the keys that need a restart when a node has become a gateway without CAP_NET_RAW.
pub const PINGS_NEED_RESTART: &str = "the privilege that a gateway needs to carry `ping`";

#[derive(Default, Serialize, Deserialize)]
pub struct Changed {
    /// The new value of each changed key.
    pub values: BTreeMap<String, Value>,
    /// The keys whose values take effect only at the next start.
    pub needs_restart: Vec<String>,
    /// The node's flags and variables that will beat remembered values again at the next start.
    pub overridden: Vec<String>,
    pub warnings: Vec<String>,
    /// The changes that lead back, for when the node does not start with the new values.
    pub undo: Vec<Change>,
    pub state_dir: PathBuf,
}

/// The reply to [`Question::Remember`].
#[derive(Default, Serialize, Deserialize)]
pub struct Kept {
    pub keys: Vec<String>,
    /// The node's configuration file, whose values are not stored.
    pub file: Option<PathBuf>,
}

/// Describes the member to invite. The node chooses the addresses, key and peers if those are left empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InviteRequest {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub groups: Vec<String>,
    /// The prefixes that the member may announce.
    pub grants: Vec<IpNetwork>,
    /// The member's public key, if it has made its own.
    pub key: Option<String>,
    /// The peers that the member is to dial.
    pub peers: Vec<String>,
    /// The seconds after which the invitation ends, if it is to.
    #[serde(default)]
    pub lifetime_s: Option<u64>,
    /// The member exists, and only its end is to change.
    #[serde(default)]
    pub renews: bool,
}

/// The reply to [`Question::Invite`].
#[derive(Serialize, Deserialize)]
pub struct Invited {
    pub name: String,
    /// The member's public key.
    #[serde(default)]
    pub key: Option<String>,
    pub addresses: Vec<IpNetwork>,
    pub peers: Vec<String>,
    /// The Unix time at which the invitation ends, if it does.
    #[serde(default)]
    pub expires: Option<u64>,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The text to give to `tunhop join`.
    pub invitation: String,
}

/// One result of `tunhop doctor`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    /// The name of the check that gave this result.
    pub check: String,
    pub level: Level,
    pub message: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(check: &str, message: impl Into<String>) -> Self {
        Self { check: check.into(), level: Level::Ok, message: message.into(), remedy: None }
    }

    pub fn warning(check: &str, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.into()), ..Self::ok(check, message) }
    }

    pub fn problem(check: &str, message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Problem, ..Self::warning(check, message, remedy) }
    }
}

/// How serious a finding is. Only a problem makes `tunhop doctor` fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    Warning,
    Problem,
}

/// Each line from the node holds a value, or the reason why there is none.
pub type Reply<T> = Result<T, String>;

/// An OLSR packet that the node has sent or received.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Captured {
    pub from: IpAddr,
    /// This is `None` for a broadcast.
    pub to: Option<IpAddr>,
    pub packet: Vec<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FullLink {
    pub endpoint: SocketAddr,
    /// The rate that the link was last measured to take.
    pub mbit_s: f64,
    /// The whole seconds since then, in which the link has not been seen to be full.
    pub age_s: u64,
}

/// The reply to [`Question::Status`], which `tunhop status --json` prints as it is.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    /// The Unix time at which the node's invitation ends, if it does.
    #[serde(default)]
    pub expires: Option<u64>,
    pub version: String,
    pub uptime_s: u64,
    pub listen: SocketAddr,
    /// The TUN's name, if there is one.
    pub tun: Option<String>,
    pub mtu: usize,
    /// The number of packet threads.
    pub threads: usize,
    /// Each offload's name, and whether it is in use.
    pub offloads: BTreeMap<String, bool>,
    /// The size of a UDP socket's receive buffer, in bytes.
    pub receive_buffer: usize,
    /// The links by UDP that have lately been offered more than they take.
    #[serde(default)]
    pub full_links: Vec<FullLink>,
    pub peers: Vec<PeerStatus>,
    /// The number of links that are up, to members and to plain routers.
    pub neighbors: usize,
    /// The number of other members that there are routes to.
    pub reachable: usize,
    pub mode: String,
    pub clusterhead: Option<String>,
    /// The most urgent problems, which need the user's attention.
    pub warnings: Vec<String>,
    /// What is wrong with the TUN, the routes or the rules on the host, and could not be mended.
    #[serde(default)]
    pub host_faults: Vec<String>,
    /// The name of the exit in use.
    pub exit: Option<String>,
    /// The reason why no exit is in use, although one is asked for.
    pub exit_problem: Option<String>,
    /// What `gateways.exit` says.
    #[serde(default)]
    pub exit_choice: Option<String>,
    /// Which of the host's own traffic is led to the exit, as a word and as a phrase.
    #[serde(default)]
    pub exit_traffic: Option<HostTraffic>,
    #[serde(default)]
    pub exit_scope: Option<String>,
    /// The services and files in which the host's programs find the members' names.
    #[serde(default)]
    pub names: Vec<String>,
    #[serde(default)]
    pub pid: Option<u32>,
    /// The log of a detached node.
    #[serde(default)]
    pub log: Option<PathBuf>,
    pub announced: Vec<IpNetwork>,
    /// The configured prefixes that are not announced while the uplink or the health check fails.
    pub withdrawn: Vec<IpNetwork>,
    pub proxy: Option<SocketAddr>,
    #[serde(default)]
    pub multicast: MulticastStatus,
    /// These count the bytes of data frames, relayed ones included.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub http: Option<SocketAddr>,
    /// The number of dropped packets, by reason.
    pub drops: BTreeMap<String, u64>,
}

impl Status {
    /// Fails unless all that the node has put on the host is in place, and it has this many `neighbors` or
    /// more.
    pub fn check_health(&self, neighbors: usize) -> Result<(), String> {
        if let Some(fault) = self.host_faults.first() {
            return Err(fault.clone());
        }
        if self.neighbors < neighbors {
            return Err(format!(
                "the node has {} of the {neighbors} neighbours that are required",
                self.neighbors
            ));
        }
        Ok(())
    }
}

/// The state of one configured peer.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub peer: String,
    /// The addresses that its name last resolved to.
    pub addresses: Vec<SocketAddr>,
    pub reached: bool,
    /// Why it is not reached, as far as there is evidence.
    #[serde(default)]
    pub problem: Option<Fault>,
}
