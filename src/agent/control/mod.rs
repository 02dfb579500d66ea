//! The control socket, by which commands talk to a running node.
//!
//! A `client` sends one line of JSON, a [`Request`], and reads lines of JSON back (`protocol`). The `server`
//! passes `questions` to the event loop, which replies with `answers` and the `doctor`'s findings. Clients
//! that need more than an immediate reply are kept `waiting`. `admission` limits the number of clients.

mod admission;
mod answers;
mod client;
mod doctor;
mod listener;
mod protocol;
mod questions;
mod server;
mod waiting;

pub use self::answers::{Answers, reply_from};
pub use self::client::{Client, NoNode};
pub use self::doctor::examine_host;
pub use self::listener::Listener;
pub use self::protocol::{
    Captured, Changed, Fate, Finding, FullLink, InviteRequest, Invited, Kept, Level, PINGS_NEED_RESTART,
    PeerStatus, Question, Reply, Request, RotateRequest, Rotated, RotatedMember, SHUT_OUT_REMEDY, SetOutcome,
    Status,
};
pub use self::questions::{Asker, Questions};
pub use self::server::{Call, Server};
pub use self::waiting::WaitingClients;
