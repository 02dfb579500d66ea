//! Runs a node on real devices.
//!
//! `startup` opens the devices and sockets, gives up privileges and starts the threads.
//! `event_loop` then runs the control plane on one tokio thread.
//! It feeds the node, and has these parts carry out its decisions:
//!
//! - `configuration` holds the settings, and a `reconfiguration` changes them.
//! - `datapath` moves packets, on threads of its own.
//! - `host` changes and watches the host.
//! - `members` keeps this node's identity, invitations and revocations, and settles conflicts.
//! - `peers` finds other members on the underlay, and carries links over TCP.
//! - `bridge` speaks plain OLSR with other routers.
//! - `control` and `http` answer the user's commands and the web site's visitors.

#[cfg_attr(portable, path = "bridge/absent.rs")]
mod bridge;
pub mod configuration;
pub mod control;
mod datapath;
mod event_log;
mod event_loop;
mod host;
pub mod http;
mod log_file;
pub mod logs;
mod members;
mod peers;

mod reconfiguration;
mod startup;

pub use self::control::examine_host;
pub use self::event_loop::Launch;
pub use self::host::{
    HostTraffic, Ipv6Need, clean_up_after, kill_switch_remains, notify_failure, privileged_helper, tun,
};
pub use self::members::{Ledger, check_credentials, identify, state, unix_time};
pub use self::startup::run;
