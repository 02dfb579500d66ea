//! The process that keeps a lab's namespaces alive, and the ways in which a lab ends.
//!
//! Its creator holds its standard input. If that closes before the word to keep the lab,
//! the creator has died, and the holder removes the lab itself.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::{HOLDER_FILE, Lab, read_json, wiring, write_json};
use crate::os::namespace;
use crate::os::process::{self, Process};
use crate::os::tun::DEVICE_PATH;

const READY: &str = "ready\n";

#[derive(Serialize, Deserialize)]
pub struct Held {
    pub process: Process,
    /// The holder's descriptor for each node's namespace.
    descriptors: Vec<i32>,
}

impl Held {
    pub fn namespace_path(&self, node: usize) -> String {
        format!("/proc/{}/fd/{}", self.process.pid, self.descriptors[node])
    }
}

/// Removes a new lab when dropped.
pub struct Guard {
    folder: Option<PathBuf>,
    holder: Option<Child>,
}

impl Guard {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder: Some(folder), holder: None }
    }

    pub(super) fn start_holder(&mut self) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["lab", "hold"])
            .args(&self.folder)
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let holder = self.holder.insert(process::detach(&mut command).spawn()?);
        let mut answer = String::new();
        BufReader::new(holder.stdout.take().context("the holder has no output")?).read_line(&mut answer)?;
        if answer != READY {
            bail!("cannot build the lab: {}", answer.trim());
        }
        Ok(())
    }

    /// Leaves the lab running.
    pub fn keep(mut self) -> Result<()> {
        self.holder
            .as_mut()
            .and_then(|holder| holder.stdin.as_mut())
            .context("the holder has no input")?
            .write_all(b"k")?;
        (self.folder, self.holder) = (None, None);
        Ok(())
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if let Some(folder) = &self.folder {
            tear_down(folder).ok();
        }
        if let Some(holder) = &mut self.holder {
            holder.wait().ok();
        }
    }
}

/// The holder's whole life.
pub fn hold(folder: &Path) -> Result<()> {
    let hosts = build(folder);
    let answer = hosts.as_ref().map_or_else(|error| format!("{error:#}\n"), |_| READY.into());
    std::io::stdout().write_all(answer.as_bytes()).ok();
    if hosts.is_err() || std::io::stdin().read(&mut [0]).unwrap_or(0) == 0 {
        return tear_down(folder);
    }
    loop {
        std::thread::park();
    }
}

fn build(folder: &Path) -> Result<Vec<std::fs::File>> {
    let lab = Lab::at(folder.into())?;
    process::raise_descriptor_limit();
    if namespace::new_network().is_err() {
        namespace::new_users(0, 0).and_then(|()| namespace::new_network()).context(namespace::NOT_ALLOWED)?;
    }
    std::fs::File::options().read(true).write(true).open(DEVICE_PATH).with_context(|| {
        format!("cannot open {DEVICE_PATH}. Run it with sudo, or run `sudo modprobe tun && sudo chmod 0666 {DEVICE_PATH}`")
    })?;
    let hosts = wiring::build(&lab.plan)?;
    let process = Process::find(std::process::id()).context("/proc is not mounted")?;
    write_json(
        &folder.join(HOLDER_FILE),
        &Held { process, descriptors: hosts.iter().map(AsRawFd::as_raw_fd).collect() },
    )?;
    Ok(hosts)
}

/// Ends every process in the lab's namespaces but this one, and removes its folder.
pub(super) fn tear_down(folder: &Path) -> Result<()> {
    let mut doomed: Vec<Process> = Lab::at(folder.into())
        .iter()
        .flat_map(|lab| (0..lab.plan.len()).filter_map(|node| lab.agent(node)))
        .collect();
    // A namespace's number is reused once it is gone, so only a living holder can vouch for one.
    if let Some(held) =
        read_json::<Held>(&folder.join(HOLDER_FILE)).ok().filter(|held| held.process.is_running())
    {
        let ours: BTreeSet<u64> = (0..held.descriptors.len())
            .filter_map(|node| namespace::identify(held.namespace_path(node)).ok())
            .collect();
        let is_inside = |process: &Process| {
            namespace::identify(format!("/proc/{}/ns/net", process.pid)).is_ok_and(|id| ours.contains(&id))
        };
        doomed.extend(Process::all().filter(is_inside).chain([held.process]));
    }
    doomed.retain(|process| process.pid != std::process::id());
    process::terminate(&doomed);
    std::fs::remove_dir_all(folder).with_context(|| format!("cannot remove {}", folder.display()))
}
