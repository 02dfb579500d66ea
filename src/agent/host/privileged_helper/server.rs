//! The helper's process: runs the reconciler whenever the wanted state or the host has changed.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::WriteHalf;
use tokio::time::{Instant, sleep_until};

use super::names_job::NamesJob;
use crate::agent::host::reconciler::Reconciler;
use crate::agent::host::wanted::{Report, Wanted};
use crate::os::netlink::Watcher;
use crate::os::privileges::{self, Capability};
use crate::os::tun::{self, Queue};
use crate::os::{daemon, descriptors, places, process};

/// The hidden command that runs [`serve`].
pub const COMMAND: &str = "keeper";

/// The host is looked at this often even if the kernel tells of no change.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// After a pass, notifications wait for this long, and for this many times as long as the pass took. That
/// bounds the work on a host that never rests, and in a fight with another program.
const MIN_GAP: Duration = Duration::from_millis(50);
const GAP_PER_PASS_TIME: u32 = 3;

/// Runs the helper's process until the agent has gone. `duties` is the JSON of its duties.
pub fn serve(duties: &str) -> Result<()> {
    // Otherwise the process is listed as `exe`.
    daemon::set_name(c"tunhop-keeper");
    // Others replace the file, and Landlock's rule for it would go with the old one. So the rule is for its
    // folder.
    let hosts_files = [places::hosts_file(), fs::canonicalize(places::hosts_file()).unwrap_or_default()];
    let hosts_folders: Vec<_> = hosts_files.iter().filter_map(|file: &PathBuf| file.parent()).collect();
    privileges::confine_to_editing(&[Capability::CAP_NET_ADMIN], &hosts_folders)?;
    // A service manager signals every process of the service, and this one must outlast the agent.
    process::defer_interruptions()?;

    let mut reconciler = Reconciler::new(serde_json::from_str(duties)?)?;
    // What an earlier run has left stays, unless the agent has said what is to take its place.
    let mut wanted = None;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut names = reconciler.duties().tun.as_ref().map(NamesJob::new);
    let outcome = runtime.block_on(keep_reconciling(&mut reconciler, &mut names, &mut wanted));
    let withdrawal = wanted.map_or(Ok(()), |wanted| reconciler.withdraw(&wanted));
    // This waits for any pass that is under way.
    drop(runtime);
    names.into_iter().for_each(NamesJob::withdraw);
    outcome.and(withdrawal.map_err(Into::into))
}

async fn keep_reconciling(
    reconciler: &mut Reconciler,
    names: &mut Option<NamesJob>,
    wanted: &mut Option<Wanted>,
) -> Result<()> {
    // The agent takes the end of this socket for the end of the helper. Standard input holds it open until
    // then.
    let mut socket = adopt_socket(io::stdin())?;
    let (requests, mut replies) = socket.split();
    let mut requests = BufReader::new(requests).lines();
    let deleted_tuns = adopt_socket(io::stdout())?;
    let network = Watcher::of_network()?;
    let mut firewall = None;

    let Some(first) = requests.next_line().await? else { return Ok(()) };
    let wanted = wanted.insert(parse_wanted(&first, reconciler)?);
    let mut told = None;
    let mut last_wanted = None;
    loop {
        let start = Instant::now();
        if wanted.installs_routes && firewall.is_none() {
            firewall = Watcher::of_firewall().ok();
        }
        std::iter::once(&network).chain(&firewall).for_each(Watcher::discard);
        let outcome = reconciler.reconcile(wanted);
        let not_before = Instant::now() + MIN_GAP.max(start.elapsed() * GAP_PER_PASS_TIME);
        let due = not_before + if outcome.faults.is_empty() { CHECK_INTERVAL } else { RETRY_INTERVAL };

        let has_acted = !outcome.changes.is_empty() || !outcome.repairs.is_empty();
        let is_wanted_new = last_wanted.as_ref() != Some(&*wanted);
        if let Some(names) = names.as_mut().filter(|_| has_acted || is_wanted_new) {
            names.request(wanted);
            last_wanted = Some(wanted.clone());
        }
        let state = Some((outcome.faults.clone(), outcome.host_traffic));
        if has_acted || told != state {
            send(&mut replies, Report::Network(outcome)).await?;
            told = state;
        }
        let host_changed = async {
            sleep_until(not_before).await;
            tokio::select! {
                _ = network.next() => {}
                Some(_) = async { Some(firewall.as_ref()?.next().await) } => {}
            }
        };
        tokio::select! {
            biased;
            line = requests.next_line() => match line? {
                Some(line) => *wanted = parse_wanted(&line, reconciler)?,
                None => return Ok(()),
            },
            queues = receive_queues(&deleted_tuns) => {
                // If this fails, the pass finds the TUN gone, and says so.
                if let Some(duty) = &reconciler.duties().tun {
                    tun::recreate(&duty.name, duty.offloads, &queues?).ok();
                }
            }
            Some(outcome) = async { Some(names.as_mut()?.next().await) } => {
                send(&mut replies, Report::Names(outcome)).await?
            }
            () = host_changed => {}
            () = sleep_until(due) => {}
        }
    }
}

async fn send(replies: &mut WriteHalf<'_>, report: Report) -> Result<()> {
    Ok(replies.write_all(format!("{}\n", serde_json::to_string(&report)?).as_bytes()).await?)
}

fn parse_wanted(line: &str, reconciler: &Reconciler) -> Result<Wanted> {
    Ok(serde_json::from_str::<Wanted>(line)?.within(reconciler.duties()))
}

fn adopt_socket(stream: impl AsFd) -> io::Result<UnixStream> {
    let socket = std::os::unix::net::UnixStream::from(stream.as_fd().try_clone_to_owned()?);
    socket.set_nonblocking(true)?;
    UnixStream::from_std(socket)
}

async fn receive_queues(socket: &UnixStream) -> io::Result<Vec<Queue>> {
    let received = socket.async_io(Interest::READABLE, || descriptors::receive(socket)).await?;
    if received.is_empty() {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    received.into_iter().map(Queue::adopt).collect()
}
