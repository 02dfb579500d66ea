//! The process that stays beside a command, and hands its network to the node again after a restart.

use std::collections::HashSet;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::network::Network;
use crate::agent::control::{Client, Question, Request, Status};
use crate::os::tcp::{self, Endpoints};
use crate::os::{descriptors, poller, process};

/// While no node serves the network, one is looked for at this interval.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// The connections that a restart has broken are prodded at this interval, until they have been reset.
const RESET_INTERVAL: Duration = Duration::from_secs(1);

/// Starts the watcher of this process, which is about to become the command.
/// `lifeline` is the socket that handing the network over has returned.
pub fn spawn(network: Network, lifeline: UnixStream, socket: &Path) -> Result<()> {
    let command = descriptors::of_this_process()?;
    Ok(process::fork_daemon(c"mesh-exec", || {
        let [tun, dns_udp, dns_tcp] = network.descriptors();
        descriptors::close_all_but(&[tun, dns_udp, dns_tcp, lifeline.as_fd(), command.as_fd()]);
        watch(network, lifeline, &command, socket);
    })?)
}

/// Returns when the command has ended.
fn watch(mut network: Network, mut lifeline: UnixStream, command: &OwnedFd, socket: &Path) {
    // These connections went through an earlier node. The new one may need a while to find their routes.
    let mut stale = HashSet::new();
    loop {
        let at_most = if stale.is_empty() { Duration::MAX } else { RESET_INTERVAL };
        stale.iter().for_each(|connection| network.reset(connection));
        if !poller::wait_until_any_readable([command.as_fd(), lifeline.as_fd()], at_most) {
            let open = carried_connections();
            stale.retain(|connection| open.contains(connection));
            continue;
        }
        stale = carried_connections();
        lifeline = loop {
            if poller::wait_until_readable(command, RETRY_INTERVAL) {
                return;
            }

            if let Ok(lifeline) = rejoin(&mut network, socket) {
                break lifeline;
            }
        };
    }
}

/// The command's connections, but for those within its own namespace.
fn carried_connections() -> HashSet<Endpoints> {
    let leaves = |ends: &Endpoints| !ends.remote.ip().is_loopback() && ends.remote.ip() != ends.local.ip();
    tcp::connections().into_iter().filter(leaves).collect()
}

fn rejoin(network: &mut Network, socket: &Path) -> Result<UnixStream> {
    let status: Status = Client::ask(socket, Question::Status)?;
    network.set_addresses(status.addresses)?;
    let (mut node, ()) = Client::open(socket, &Request::Exec)?;
    network.hand_over(&mut node)
}
