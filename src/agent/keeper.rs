//! A child process that can change the TUN's automatic addresses, and nothing else.
//!
//! Such an address must be able to move at any time, which takes CAP_NET_ADMIN. The agent gives that
//! up, since it reads what the network sends. The keeper reads only the agent's pipe, and ends with it.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Result, anyhow, ensure};
use ipnetwork::IpNetwork;

use crate::os::netlink::{self, Netlink};
use crate::os::privileges::{self, Capability};

/// The hidden command that runs `serve`.
pub const COMMAND: &str = "keep-addresses";

pub struct Keeper {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Keeper {
    /// Call it before giving up privileges.
    pub fn spawn(tun: &str) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("tunhop").args([COMMAND, tun]).env_clear().process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (requests, replies) =
            child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self { requests, replies: BufReader::new(replies) })
    }

    pub fn replace(&mut self, old: &[IpNetwork], new: &[IpNetwork]) -> Result<()> {
        writeln!(self.requests, "{}", serde_json::to_string(&(old, new))?)?;
        let mut reply = String::new();
        self.replies.read_line(&mut reply)?;
        serde_json::from_str::<Result<(), String>>(&reply)?.map_err(|error| anyhow!(error))
    }
}

pub fn serve(tun: &str) -> Result<()> {
    let index = netlink::link_index(tun)?;
    privileges::confine(&[Capability::CAP_NET_ADMIN], &[], &[])?;
    for line in io::stdin().lines() {
        let (old, new): (Vec<IpNetwork>, Vec<IpNetwork>) = serde_json::from_str(&line?)?;
        let outcome = old.into_iter().zip(new).try_for_each(|(old, new)| swap(index, old, new));
        writeln!(io::stdout(), "{}", serde_json::to_string(&outcome.map_err(|error| error.to_string()))?)?;
    }
    Ok(())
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
