//! Makes cuts, loss and delay at one end of a link, with no help from netem or nftables.
//!
//! To cut a link, its end addresses its frames to a black hole: a MAC address that nobody has. For loss and
//! delay, the process `tunhop lab impair` then captures those frames. It sends most of them again, later and
//! to the right address.

use std::collections::VecDeque;
use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::json_file;
use super::link::{Condition, End};
use crate::os::netlink::{Mac, Netlink, UNLIMITED_SEGMENTS};
use crate::os::poller::wait_until_readable;
use crate::os::process::{self, Process};
use crate::os::{host, packet_socket};

/// The most frames that are delayed at once, which is a second's worth at about 500 Mbit/s.
const MAX_DELAYED_FRAMES: usize = 40_000;

/// The size of the buffer for one captured frame, with room for a whole GSO batch.
const BUFFER_SIZE: usize = 1 << 17;
/// The time to wait for a frame when none is delayed. Any long time would do.
const IDLE_WAIT: Duration = Duration::from_secs(3600);

/// A condition for one end of a link.
pub struct Impairment {
    pub end: End,
    pub condition: Condition,
}

impl Impairment {
    /// Encodes it as the argument of `tunhop lab apply` and `tunhop lab impair`.
    pub fn to_argument(&self) -> Result<String> {
        Ok(serde_json::to_string(&(&self.end, self.condition))?)
    }

    pub fn from_argument(text: &str) -> Result<Self> {
        let (end, condition) = serde_json::from_str(text)
            .context("the image has another version of tunhop; build it again with docker/build")?;
        Ok(Self { end, condition })
    }

    /// Replaces the end's earlier condition. The caller must be on the node's network.
    /// The process that makes loss and delay is recorded in `pid_folder`, so that a later call can end it.
    pub fn apply(&self, pid_folder: &Path) -> Result<()> {
        let Self { end, condition } = self;
        let netlink = Netlink::open()?;
        let interface = end.find_interface()?;
        let pid_file = pid_folder.join(format!("link-{}-{}.json", end.link, end.node));
        let old_process: Option<Process> = json_file::read(&pid_file).ok();

        // Loss must strike single datagrams, not whole batches.
        let max_segments = if condition.has_loss_or_delay() { 1 } else { UNLIMITED_SEGMENTS };
        netlink.set_max_segments(interface, max_segments).ok();
        netlink.set_mac(interface, end.own.mac)?;
        if condition.has_loss_or_delay() && !condition.is_cut {
            let child = self.spawn_process()?;
            json_file::write(&pid_file, &Process::find(child.id()))?;
        }
        let has_fault = condition.has_loss_or_delay() || condition.is_cut;
        let neighbor_mac = if has_fault { self.black_hole_mac() } else { end.other.mac };
        end.pin_neighbor(&netlink, interface, neighbor_mac)?;
        process::terminate(old_process.as_slice());
        Ok(())
    }

    /// Starts `tunhop lab impair`, and waits until it captures frames.
    fn spawn_process(&self) -> Result<Child> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["lab", "impair", &self.to_argument()?]).current_dir("/");
        let mut child = process::detach(&mut command)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let is_ready = child.stdout.take().is_some_and(|mut output| output.read_exact(&mut [0]).is_ok());
        ensure!(is_ready, "cannot open a packet socket for loss and delay; the node needs CAP_NET_RAW");
        Ok(child)
    }

    /// Drops and delays the end's frames until this process is ended. It calls `report_ready` once it
    /// captures.
    pub fn run(&self, report_ready: impl FnOnce() -> Result<()>) -> Result<()> {
        let socket = packet_socket::bind(self.end.find_interface()?, packet_socket::FrameFilter::All)?;
        report_ready()?;
        let mut rng = fastrand::Rng::with_seed(u64::from_ne_bytes(host::random()));
        let mut delayed: VecDeque<DelayedFrame> = VecDeque::new();
        let mut buffer = vec![0; BUFFER_SIZE];
        loop {
            while let Some(frame) = delayed.pop_front_if(|frame| frame.due <= Instant::now()) {
                socket.send(&frame.bytes).ok();
            }
            let Ok(length) = (&socket).read(&mut buffer) else {
                let wait = delayed
                    .front()
                    .map_or(IDLE_WAIT, |frame| frame.due.saturating_duration_since(Instant::now()));
                wait_until_readable(&socket, wait);
                continue;
            };
            let destination = &mut buffer[packet_socket::HEADER_SIZE..][..size_of::<Mac>()];
            if *destination == self.black_hole_mac()
                && rng.f64() >= self.condition.loss
                && delayed.len() < MAX_DELAYED_FRAMES
            {
                destination.copy_from_slice(&self.end.other.mac);
                let due = Instant::now() + self.condition.delay;
                delayed.push_back(DelayedFrame { due, bytes: buffer[..length].to_vec() });
            }
        }
    }

    /// Returns the other end's MAC address with another third byte, which is 0 in all real ones.
    fn black_hole_mac(&self) -> Mac {
        let mut mac = self.end.other.mac;
        mac[2] = 0xff;
        mac
    }
}

/// A captured frame that waits to be sent again.
struct DelayedFrame {
    due: Instant,
    bytes: Vec<u8>,
}
