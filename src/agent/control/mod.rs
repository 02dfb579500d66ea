//! The control socket. A client sends one line of JSON, a [`Request`], and reads lines of JSON back.

mod answers;
mod client;
mod server;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

pub use client::Client;
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use server::{Handles, Listener, serve};
use tokio::sync::{mpsc, oneshot};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Ask(Question),
    /// Answered with null, and then with a [`Captured`] for each OLSR packet.
    Capture,
    /// Answered with null. The client then sends the descriptors of a `Guest`, and gets null again.
    Exec,
}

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
    Revoke(String),
    /// Which member a name or an address leads to.
    Find(String),
    /// Has a member answer, with its next hop toward `about`. Null if it does not in time.
    Inquire {
        to: IpAddr,
        about: Option<IpAddr>,
    },
}

/// What a new member is to be. What is left empty, the node chooses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InviteRequest {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub groups: Vec<String>,
    pub grants: Vec<IpNetwork>,
    pub key: Option<String>,
    pub peers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Invited {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub peers: Vec<String>,
    pub invitation: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub check: String,
    pub level: Level,
    pub message: String,
    pub remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    Warning,
    Problem,
}

/// Each line from the node: a value, or why there is none.
pub type Reply<T> = Result<T, String>;
pub type Asker = oneshot::Sender<Reply<Value>>;

/// The way to whoever answers questions.
#[derive(Clone)]
pub struct Questions(pub mpsc::Sender<(Question, Asker)>);

impl Questions {
    pub async fn ask(&self, question: Question) -> Reply<Value> {
        let (asker, answer) = oneshot::channel();
        self.0.send((question, asker)).await.ok();
        answer.await.unwrap_or_else(|_| Err("the node is stopping".into()))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Captured {
    pub from: IpAddr,
    pub to: Option<IpAddr>,
    pub packet: Vec<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub addresses: Vec<IpNetwork>,
    pub version: String,
    pub uptime_s: u64,
    pub listen: SocketAddr,
    pub tun: Option<String>,
    pub mtu: usize,
    pub threads: usize,
    pub offloads: BTreeMap<String, bool>,
    pub receive_buffer: usize,
    pub peers: Vec<PeerStatus>,
    pub neighbors: usize,
    /// How many other members there are routes to.
    pub reachable: usize,
    pub mode: String,
    pub clusterhead: Option<String>,
    /// What needs the user's attention.
    pub warnings: Vec<String>,
    pub exit: Option<String>,
    pub exit_problem: Option<String>,
    pub announced: Vec<IpNetwork>,
    /// Configured, and not announced while the uplink or the health check fails.
    pub withdrawn: Vec<IpNetwork>,
    pub proxy: Option<SocketAddr>,
    /// Of data frames, relayed ones included.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub http: Option<SocketAddr>,
    pub drops: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub peer: String,
    /// What its name last resolved to.
    pub addresses: Vec<SocketAddr>,
    pub reached: bool,
}
