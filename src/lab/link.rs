//! Cuts, loss and delay, made at one end of a link and with no help from netem or nftables.
//!
//! To cut a link, its end addresses its frames to a MAC address that nobody has. For loss and delay,
//! a process then picks those frames up and sends most of them again, later and rightly addressed.

use std::collections::VecDeque;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use super::{read_json, write_json};
use crate::os::netlink::{self, Mac, Netlink};
use crate::os::poller::wait_until_readable;
use crate::os::process::{self, Process};
use crate::os::{host, packet_socket};

/// A second of delay at about 500 Mbit/s.
const MAX_HELD_FRAMES: usize = 40_000;
const DEFAULT_MAX_SEGMENTS: usize = 65535;

/// The same in each direction.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Condition {
    pub is_cut: bool,
    /// From 0 to 1.
    pub loss: f64,
    pub delay: Duration,
}

/// An interface on a link.
#[derive(Clone, Serialize, Deserialize)]
pub struct Port {
    pub mac: Mac,
    pub addresses: [IpNetwork; 2],
}

#[derive(Clone, Serialize, Deserialize)]
pub struct End {
    pub link: usize,
    pub node: usize,
    pub other_node: usize,
    pub own: Port,
    pub other: Port,
}

impl End {
    fn interface(&self) -> Result<u32> {
        let found =
            netlink::addresses()?.into_iter().find(|address| address.network == self.own.addresses[0]);
        Ok(netlink::link_index(&found.context("the link's interface is down or has lost its address")?.link)?)
    }

    fn nobodys_mac(&self) -> Mac {
        let [a, b, _, d, e, f] = self.other.mac;
        [a, b, 0xff, d, e, f]
    }

    /// Fixed entries also keep a large lab within the kernel's ARP table.
    pub fn aim(&self, netlink: &Netlink, interface: u32, mac: Mac) -> std::io::Result<()> {
        // The link may have no IPv6.
        netlink.pin_neighbor(interface, self.other.addresses[1].ip(), mac).ok();
        netlink.pin_neighbor(interface, self.other.addresses[0].ip(), mac)
    }

    /// Runs on the end's own network. `folder` is where it notes the process that it leaves there.
    pub fn apply(&self, condition: Condition, folder: &Path) -> Result<()> {
        let (netlink, interface) = (Netlink::open()?, self.interface()?);
        let note: PathBuf = folder.join(format!("link-{}-{}.json", self.link, self.node));
        let before: Option<Process> = read_json(&note).ok();
        let is_impaired = condition.loss > 0.0 || !condition.delay.is_zero();
        // Loss is for each datagram, not for each batch.
        netlink.set_max_segments(interface, if is_impaired { 1 } else { DEFAULT_MAX_SEGMENTS }).ok();
        netlink.set_mac(interface, self.own.mac)?;
        if is_impaired && !condition.is_cut {
            let mut command = Command::new(std::env::current_exe()?);
            command.args(["lab", "impair", &serde_json::to_string(&(self, condition))?]).current_dir("/");
            let mut child = process::detach(&mut command)
                .stdin(Stdio::null())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()?;
            let is_ready = child.stdout.take().is_some_and(|mut output| output.read_exact(&mut [0]).is_ok());
            ensure!(is_ready, "cannot open a packet socket for loss and delay; the node needs CAP_NET_RAW");
            write_json(&note, &Process::find(child.id()))?;
        }
        self.aim(
            &netlink,
            interface,
            if is_impaired || condition.is_cut { self.nobodys_mac() } else { self.other.mac },
        )?;
        process::terminate(before.as_slice());
        Ok(())
    }

    /// The life of the process that makes loss and delay.
    pub fn impair(&self, condition: Condition, say_ready: impl FnOnce() -> Result<()>) -> Result<()> {
        let tap = packet_socket::open(self.interface()?, packet_socket::Frames::All)?;
        say_ready()?;
        let (mut rng, mut held) = (
            fastrand::Rng::with_seed(u64::from_ne_bytes(host::random())),
            VecDeque::<(Instant, Vec<u8>)>::new(),
        );
        let mut buffer = vec![0; 1 << 17];
        loop {
            while let Some((_, frame)) = held.pop_front_if(|(due, _)| *due <= Instant::now()) {
                tap.send(&frame).ok();
            }
            let Ok(length) = (&tap).read(&mut buffer) else {
                wait_until_readable(
                    &tap,
                    held.front().map_or(Duration::from_secs(3600), |(due, _)| {
                        due.saturating_duration_since(Instant::now())
                    }),
                );
                continue;
            };
            let destination = &mut buffer[packet_socket::HEADER_SIZE..][..6];
            if *destination == self.nobodys_mac()
                && rng.f64() >= condition.loss
                && held.len() < MAX_HELD_FRAMES
            {
                destination.copy_from_slice(&self.other.mac);
                held.push_back((Instant::now() + condition.delay, buffer[..length].to_vec()));
            }
        }
    }
}
