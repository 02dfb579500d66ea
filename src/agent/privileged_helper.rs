//! A child process that keeps CAP_NET_ADMIN for two small jobs, so that the agent, which reads what the
//! network sends, can give it up. The privileged helper reads only the agent's pipe, and ends with it however the agent ends.
//!
//! - An automatic address must be able to move at any time.
//! - Linux answers an IPv6 packet that it has no route for with an error, even one that a bridge is
//!   forwarding. A rule silences that for as long as the agent runs.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use crate::os::netlink::{self, Netlink};
use crate::os::privileges::{self, Capability};
use crate::os::process;

/// The hidden command that runs `serve`.
pub const COMMAND: &str = "keeper";

#[derive(Serialize, Deserialize)]
pub struct Duties {
    /// The TUN, if its addresses are automatic.
    pub movable: Option<String>,
    pub silenced: Vec<String>,
}

pub struct PrivilegedHelper {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl PrivilegedHelper {
    /// Call it before giving up privileges.
    pub fn spawn(duties: &Duties) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("tunhop").args([COMMAND, &serde_json::to_string(duties)?]).env_clear().process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (requests, replies) =
            child.stdin.take().zip(child.stdout.take()).context("the keeper has no pipes")?;
        let mut privileged_helper = Self { requests, replies: BufReader::new(replies) };
        if !duties.silenced.is_empty() {
            privileged_helper.outcome()?;
        }
        Ok(privileged_helper)
    }

    pub fn replace(&mut self, old: &[IpNetwork], new: &[IpNetwork]) -> Result<()> {
        writeln!(self.requests, "{}", serde_json::to_string(&(old, new))?)?;
        self.outcome()
    }

    fn outcome(&mut self) -> Result<()> {
        let mut reply = String::new();
        self.replies.read_line(&mut reply)?;
        serde_json::from_str::<Result<(), String>>(&reply)?.map_err(|error| anyhow!(error))
    }
}

pub fn serve(duties: &str) -> Result<()> {
    let Duties { movable, silenced } = serde_json::from_str(duties)?;
    // Otherwise it is listed as `exe`.
    nix::sys::prctl::set_name(c"tunhop-keeper").ok();
    let (tun, netlink) = (movable.as_deref().map(netlink::link_index).transpose()?, Netlink::open()?);
    privileges::confine(&[Capability::CAP_NET_ADMIN], &[], &[])?;
    // A service manager signals every process of the service, and this one must outlast the agent.
    process::defer_interruptions()?;
    let reply = |outcome: Result<()>| {
        anyhow::Ok(writeln!(
            io::stdout(),
            "{}",
            serde_json::to_string(&outcome.map_err(|error| error.to_string()))?
        )?)
    };
    let serve = || {
        if !silenced.is_empty() {
            reply(silenced.iter().try_for_each(|link| Ok(netlink.change_silence(link, true)?)))?;
        }
        io::stdin().lines().try_for_each(|line| {
            let (old, new): (Vec<IpNetwork>, Vec<IpNetwork>) = serde_json::from_str(&line?)?;
            reply(
                old.into_iter()
                    .zip(new)
                    .try_for_each(|(old, new)| swap(tun.context("no address may move")?, old, new)),
            )
        })
    };
    let outcome = serve();
    silenced.iter().for_each(|link| drop(netlink.change_silence(link, false)));
    outcome
}

fn swap(index: u32, old: IpNetwork, new: IpNetwork) -> Result<()> {
    ensure!((old.network(), old.prefix()) == (new.network(), new.prefix()), "{new} is in another subnet");
    let netlink = Netlink::open()?;
    // The old one goes first: the kernel would take a second address of its subnet along with it.
    match netlink.remove_address(index, old) {
        // The host has IPv6 turned off.
        Err(_) if old.is_ipv6() => Ok(()),
        removed => Ok(removed.and_then(|()| netlink.add_address(index, new))?),
    }
}
