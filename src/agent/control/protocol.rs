//! The messages on the control socket, each of which is one line of JSON.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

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
    /// Revokes the invited members of this name.
    Revoke(String),
    /// Asks which member a name or an address leads to.
    Find(String),
    /// Asks the member at `to` for an echo, and for its next hop toward `about`.
    /// The reply is null if the member does not answer in time.
    Inquire {
        to: IpAddr,
        about: Option<IpAddr>,
    },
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
}

/// The reply to [`Question::Invite`].
#[derive(Serialize, Deserialize)]
pub struct Invited {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub peers: Vec<String>,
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

/// The reply to [`Question::Status`], which `tunhop status --json` prints as it is.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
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
    pub announced: Vec<IpNetwork>,
    /// The configured prefixes that are not announced while the uplink or the health check fails.
    pub withdrawn: Vec<IpNetwork>,
    pub proxy: Option<SocketAddr>,
    /// These count the bytes of data frames, relayed ones included.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub http: Option<SocketAddr>,
    /// The number of dropped packets, by reason.
    pub drops: BTreeMap<String, u64>,
}

/// The state of one configured peer.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub peer: String,
    /// The addresses that its name last resolved to.
    pub addresses: Vec<SocketAddr>,
    pub reached: bool,
}
