//! Stands in for the privileged helper with a thread of the node's own, which keeps the TUN's link and the
//! hosts file as they are wanted. It looks whenever the wanted state changes, and on a timer.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ipnetwork::IpNetwork;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use crate::agent::host::hosts_file::HostsFile;
use crate::agent::host::wanted::{Duties, Fault, NamesOutcome, Outcome, Report, Wanted};
use crate::config::NameService;
use crate::forward::MTU;
use crate::os::network;
use crate::os::tun::{Queue, Tun};

pub const COMMAND: &str = "keeper";

const LINK_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// The hosts file can be large, so it is read less often.
const NAMES_CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// A stopping agent waits this long for the names to be removed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub fn serve(_duties: &str) -> Result<()> {
    bail!("a node has no helper process with {}", crate::os::NAME)
}

/// Dropping this ends the thread.
pub struct PrivilegedHelper {
    wanted: Wanted,
    updates: mpsc::Sender<Wanted>,
    reports: UnboundedReceiver<Report>,
}

impl PrivilegedHelper {
    /// Starts the thread for a TUN that has just been configured.
    pub fn spawn(duties: &Duties, tun: Option<&Tun>, wanted: Wanted) -> Result<(Self, Report)> {
        let (duty, tun) = duties.tun.as_ref().zip(tun).context("it has no TUN to keep")?;
        let link = Link {
            name: tun.name.clone(),
            device: tun.writer.clone(),
            addresses: Vec::new(),
            declined: Vec::new(),
        };
        let hosts_file = HostsFile::new(duty);
        let (updates, new_states) = mpsc::channel();
        let (reporter, reports) = unbounded_channel();
        let first = wanted.clone();
        std::thread::Builder::new()
            .name("host".into())
            .spawn(move || keep(link, hosts_file, first, &new_states, &reporter))?;
        Ok((Self { wanted, updates, reports }, Report::Network(Outcome::default())))
    }

    pub fn set_wanted(&mut self, wanted: Wanted) {
        if self.wanted != wanted {
            self.wanted = wanted.clone();
            self.updates.send(wanted).ok();
        }
    }

    /// A deleted device cannot be made anew here, so the node ends, and its service starts it again.
    pub fn recreate(&self, _tun: &Tun) {}

    /// Waits for a report. It is cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        self.reports.recv().await
    }

    /// Ends the thread, and returns whether it has gone in time.
    pub async fn stop(self) -> bool {
        let Self { updates, mut reports, .. } = self;
        drop(updates);
        timeout(STOP_TIMEOUT, async { while reports.recv().await.is_some() {} }).await.is_ok()
    }
}

fn keep(
    mut link: Link,
    mut hosts_file: HostsFile,
    mut wanted: Wanted,
    updates: &mpsc::Receiver<Wanted>,
    reporter: &UnboundedSender<Report>,
) {
    let mut names_due = Instant::now();
    let mut has_had_names = false;
    loop {
        reporter.send(Report::Network(link.reconcile(&wanted.addresses))).ok();
        let has_names = wanted.name_service != NameService::Off;
        has_had_names |= has_names;
        if has_had_names && Instant::now() >= names_due {
            names_due = Instant::now() + NAMES_CHECK_INTERVAL;
            let mut outcome = NamesOutcome::default();
            hosts_file.reconcile(has_names.then_some(&wanted.members), &mut outcome);
            reporter.send(Report::Names(outcome)).ok();
        }
        match updates.recv_timeout(LINK_CHECK_INTERVAL) {
            Ok(newer) => {
                wanted = updates.try_iter().last().unwrap_or(newer);
                names_due = Instant::now();
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    if has_had_names {
        hosts_file.reconcile(None, &mut NamesOutcome::default());
    }
}

/// The TUN's link, with what the last pass has wanted of it.
struct Link {
    name: String,
    device: Queue,
    addresses: Vec<IpNetwork>,
    /// The IPv6 addresses that the host has refused. Those that it must have were added at the start.
    declined: Vec<IpNetwork>,
}

impl Link {
    fn reconcile(&mut self, wanted: &[IpNetwork]) -> Outcome {
        let mut outcome = Outcome::default();
        let before = std::mem::replace(&mut self.addresses, wanted.to_vec());
        let name = &self.name;
        for &old in before.iter().filter(|old| !wanted.contains(old)) {
            self.device.remove_address(old).ok();
        }
        // A link that is down shows no address.
        let mut present = self.present_addresses();
        let is_bare = present.is_empty();
        if (is_bare && before == wanted) || self.device.mtu().is_ok_and(|mtu| mtu != MTU) {
            let action = format!("set {name} up with an MTU of {MTU}");
            record(self.device.set_up(MTU), action, &mut outcome.repairs, &mut outcome.faults);
            present = self.present_addresses();
        }
        for &address in wanted {
            if self.declined.contains(&address) || present.contains(&address) {
                continue;
            }
            let done = if before.contains(&address) { &mut outcome.repairs } else { &mut outcome.changes };
            match self.device.add_address(address) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(_) if address.is_ipv6() && !before.contains(&address) => self.declined.push(address),
                added => {
                    record(added, format!("add the address {address} on {name}"), done, &mut outcome.faults)
                }
            }
        }
        outcome
    }

    fn present_addresses(&self) -> Vec<IpNetwork> {
        let all = network::addresses().unwrap_or_default();
        all.into_iter().filter(|known| known.link == self.name).map(|known| known.network).collect()
    }
}

/// Records an attempt. `action` completes the words "had to" and "cannot".
fn record(attempt: io::Result<()>, action: String, done: &mut Vec<String>, faults: &mut Vec<Fault>) {
    match attempt {
        Ok(()) => done.push(action),
        Err(error) => faults.push(Fault {
            cause: format!("cannot {action}: {error}"),
            remedy: "the node keeps trying; restart it if this lasts".into(),
        }),
    }
}
