//! The agent's handle on the helper. Nothing here makes the agent wait for the helper once it runs.

use std::io::{BufRead, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::watch;
use tokio::time::timeout;

use super::server::COMMAND;
use crate::agent::host::wanted::{Duties, Report, Wanted};
use crate::os::descriptors;
use crate::os::tun::Tun;

/// A stopping agent waits this long for the helper to withdraw what it has installed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping this ends the helper.
pub struct PrivilegedHelper {
    wanted: watch::Sender<Wanted>,
    outcomes: Lines<BufReader<OwnedReadHalf>>,
    deleted_tuns: UnixStream,
}

impl PrivilegedHelper {
    /// Starts the helper, and returns it with the outcome of its first pass. Call it before giving up
    /// privileges, and within a tokio runtime. The helper finds the TUN by its name.
    pub fn spawn(duties: &Duties, _tun: Option<&Tun>, wanted: Wanted) -> Result<(Self, Report)> {
        let (mut socket, helpers_socket) = UnixStream::pair()?;
        let (deleted_tuns, helpers_deleted_tuns) = UnixStream::pair()?;
        Command::new("/proc/self/exe")
            .arg0("tunhop")
            .args([COMMAND, &serde_json::to_string(duties)?])
            .env_clear()
            .process_group(0)
            .stdin(OwnedFd::from(helpers_socket))
            .stdout(OwnedFd::from(helpers_deleted_tuns))
            .stderr(Stdio::null())
            .spawn()?;
        socket.write_all(line_of(&wanted).as_bytes())?;
        let mut first = String::new();
        // A buffer of one byte reads nothing beyond the line.
        std::io::BufReader::with_capacity(1, &socket).read_line(&mut first)?;

        socket.set_nonblocking(true)?;
        deleted_tuns.set_nonblocking(true)?;
        let (outcomes, requests) = tokio::net::UnixStream::from_std(socket)?.into_split();
        let (wanted, updates) = watch::channel(wanted);
        tokio::spawn(keep_sending(updates, requests));
        Ok((
            Self { wanted, outcomes: BufReader::new(outcomes).lines(), deleted_tuns },
            serde_json::from_str(&first)?,
        ))
    }

    pub fn set_wanted(&mut self, wanted: Wanted) {
        if *self.wanted.borrow() != wanted {
            self.wanted.send_replace(wanted);
        }
    }

    /// Asks for a new device for `tun`. If the request is lost, the packet threads soon cause another.
    pub fn recreate(&self, tun: &Tun) {
        descriptors::send(&self.deleted_tuns, &tun.queues()).ok();
    }

    /// Waits for a report, and returns `None` if the helper has gone. It is cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        serde_json::from_str(&self.outcomes.next_line().await.ok()??).ok()
    }

    /// Ends the helper, and returns whether it has gone in time.
    pub async fn stop(self) -> bool {
        let Self { wanted, mut outcomes, deleted_tuns: _deleted_tuns } = self;
        drop(wanted);
        timeout(STOP_TIMEOUT, async { while let Ok(Some(_)) = outcomes.next_line().await {} }).await.is_ok()
    }
}

/// Sends the newest wanted state whenever the helper can take one, and at last closes this direction.
async fn keep_sending(mut updates: watch::Receiver<Wanted>, mut requests: OwnedWriteHalf) {
    while updates.changed().await.is_ok() {
        let line = line_of(&updates.borrow_and_update());
        if requests.write_all(line.as_bytes()).await.is_err() {
            return;
        }
    }
}

fn line_of(wanted: &Wanted) -> String {
    serde_json::to_string(wanted).expect("the wanted state has no map") + "\n"
}
