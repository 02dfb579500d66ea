//! A child process that keeps CAP_NET_ADMIN, so that the agent, which parses what the network sends,
//! can give it up.
//!
//! The privileged helper has two duties:
//! - It changes the TUN's addresses, since an automatic address must be able to move at any time.
//! - It holds a blackhole rule on a bridge's links. Without one, Linux answers an IPv6 packet that it has
//!   no route for with an ICMP error, even if the bridge is forwarding that packet.
//!
//! The helper reads only the agent's pipe, and so ends however the agent ends.
//! Each request and each reply is one line of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::os::netlink::{self, Netlink};
use crate::os::privileges::{self, Capability};
use crate::os::process;

/// The hidden command that runs [`serve`].
pub const COMMAND: &str = "keeper";

/// All that the helper may do. It gets this on its command line, before the agent has read from the network.
#[derive(Default, Serialize, Deserialize)]
pub struct Duties {
    /// The name of the TUN, if its addresses are automatic.
    #[serde(rename = "movable")]
    pub movable_tun: Option<String>,
    /// The links that get an IPv6 blackhole rule.
    #[serde(rename = "silenced")]
    pub blackholed_links: Vec<String>,
}

/// The agent's end of the pipes to the helper. Dropping it ends the helper.
pub struct PrivilegedHelper {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl PrivilegedHelper {
    /// Starts the helper, and waits until its rules are in place. Call it before giving up privileges.
    pub fn spawn(duties: &Duties) -> Result<Self> {
        let mut child = Command::new("/proc/self/exe")
            .arg0("tunhop")
            .args([COMMAND, &serde_json::to_string(duties)?])
            .env_clear()
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let requests = child.stdin.take().expect("standard input is piped");
        let replies = child.stdout.take().expect("standard output is piped");
        let mut helper = Self { requests, replies: BufReader::new(replies) };
        if !duties.blackholed_links.is_empty() {
            helper.read_reply()?;
        }
        Ok(helper)
    }

    /// Replaces each of the TUN's `old` addresses with the `new` one at the same position.
    pub fn replace_addresses(&mut self, old: &[IpNetwork], new: &[IpNetwork]) -> Result<()> {
        writeln!(self.requests, "{}", serde_json::to_string(&(old, new))?)?;
        self.read_reply()
    }

    fn read_reply(&mut self) -> Result<()> {
        let mut line = String::new();
        self.replies.read_line(&mut line)?;
        serde_json::from_str::<Result<(), String>>(&line)?.map_err(|error| anyhow!(error))
    }
}

/// Runs the helper's process until the agent closes its pipe. `duties` is the JSON of a [`Duties`].
pub fn serve(duties: &str) -> Result<()> {
    let Duties { movable_tun, blackholed_links } = serde_json::from_str(duties)?;
    // Otherwise the process is listed as `exe`.
    nix::sys::prctl::set_name(c"tunhop-keeper").ok();
    let tun_index = movable_tun.as_deref().map(netlink::link_index).transpose()?;
    let netlink = Netlink::open()?;
    privileges::confine(&[Capability::CAP_NET_ADMIN], &[], &[])?;
    // A service manager signals every process of the service, and this one must outlast the agent.
    process::defer_interruptions()?;

    let outcome = add_blackhole_rules(&netlink, &blackholed_links).and_then(|()| serve_requests(tun_index));
    for link in &blackholed_links {
        netlink.delete_ipv6_blackhole_rule(link).ok();
    }
    outcome
}

/// Adds the rules, if any are asked for, and tells the agent how that went. Fails only if it cannot tell it.
fn add_blackhole_rules(netlink: &Netlink, links: &[String]) -> Result<()> {
    if links.is_empty() {
        return Ok(());
    }
    let added = links.iter().try_for_each(|link| netlink.add_ipv6_blackhole_rule(link));
    write_reply(added.map_err(anyhow::Error::from))
}

fn serve_requests(tun_index: Option<u32>) -> Result<()> {
    for line in io::stdin().lines() {
        let (old, new): (Vec<IpNetwork>, Vec<IpNetwork>) = serde_json::from_str(&line?)?;
        write_reply(replace_addresses(tun_index, &old, &new))?;
    }
    Ok(())
}

fn write_reply(outcome: Result<()>) -> Result<()> {
    let reply = serde_json::to_string(&outcome.map_err(|error| error.to_string()))?;
    Ok(writeln!(io::stdout(), "{reply}")?)
}

fn replace_addresses(tun_index: Option<u32>, old: &[IpNetwork], new: &[IpNetwork]) -> Result<()> {
    for (&old, &new) in old.iter().zip(new) {
        replace_address(tun_index.context("no address may move")?, old, new)?;
    }
    Ok(())
}

/// Moves an address within its subnet.
/// A compromised agent thus cannot draw other networks' traffic into the TUN.
fn replace_address(tun_index: u32, old: IpNetwork, new: IpNetwork) -> Result<()> {
    ensure!(old.network() == new.network() && old.prefix() == new.prefix(), "{new} is in another subnet");
    let netlink = Netlink::open()?;
    // The old address goes first, since the kernel would remove a second one of its subnet along with it.
    match netlink.remove_address(tun_index, old) {
        Ok(()) => Ok(netlink.add_address(tun_index, new)?),
        // The host has IPv6 turned off.
        Err(_) if old.is_ipv6() => Ok(()),
        Err(error) => Err(error.into()),
    }
}
