//! The process that stays beside a command, resets its connections when the node has gone, and hands its
//! network to the next one.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::network::Network;
use crate::agent::control::{Client, Question, Request, Status};

use crate::os::{daemon, descriptors, poller};

/// While no node serves the network, one is looked for at this interval.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// Starts the watcher of this process, which is about to become the command.
/// `lifeline` is the socket that handing the network over has returned.
pub fn spawn(network: Network, lifeline: UnixStream, socket: &Path) -> Result<()> {
    let command = descriptors::of_this_process()?;
    Ok(daemon::spawn(c"mesh-exec", || {
        let [tun, dns_udp, dns_tcp] = network.descriptors();
        descriptors::close_all_but(&[tun, dns_udp, dns_tcp, lifeline.as_fd(), command.as_fd()]);
        watch(network, lifeline, &command, socket);
    })?)
}

/// Returns when the command has ended.
fn watch(mut network: Network, mut lifeline: UnixStream, command: &OwnedFd, socket: &Path) {
    loop {
        poller::wait_until_any_readable([command.as_fd(), lifeline.as_fd()]);
        lifeline = loop {
            if poller::wait_until_readable(command, RETRY_INTERVAL) {
                return;
            }
            // No other node knows their ports, and a command that only reads would wait for ever.
            network.reset_connections();
            if let Ok(lifeline) = rejoin(&mut network, socket) {
                break lifeline;
            }
        };
    }
}

fn rejoin(network: &mut Network, socket: &Path) -> Result<UnixStream> {
    let status: Status = Client::ask(socket, Question::Status)?;
    network.set_addresses(status.addresses)?;
    let (mut node, ()) = Client::open(socket, &Request::Exec)?;
    network.hand_over(&mut node)
}
