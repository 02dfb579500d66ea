//! A child process that keeps CAP_NET_ADMIN, so that the agent, which parses what the network sends, can give
//! it up. It runs the reconciler, and so mends the host even while the agent is busy or frozen.
//!
//! The helper gets its duties on its command line. Its standard input is a socket, on which the agent sends
//! each wanted state and the helper its reports, as lines of JSON. When that closes, however the agent has
//! ended, the helper withdraws what it has installed. Its standard output is a second socket, on which the
//! agent sends the queues of a TUN that somebody has deleted.

mod handle;
mod names_job;
mod server;

pub use self::handle::PrivilegedHelper;
pub use self::server::{COMMAND, serve};
