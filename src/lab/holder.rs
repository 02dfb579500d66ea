//! The process that holds a lab's namespaces, and removes a lab whose creator has died.
//!
//! The creator holds its standard input. If that closes before the word to keep the lab, the creator is gone.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::{Lab, namespaces, tear_down};
use crate::os::process;

const READY: &str = "ready\n";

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
        ensure!(answer == READY, "cannot build the lab: {}", answer.trim());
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
    let hosts = Lab::at(folder.into()).and_then(|lab| {
        if lab.plan.docker.is_some() { Ok(Vec::new()) } else { namespaces::make_hosts(&lab) }
    });
    let answer = hosts.as_ref().map_or_else(|error| format!("{error:#}\n"), |_| READY.into());
    std::io::stdout().write_all(answer.as_bytes()).ok();
    if std::io::stdin().read(&mut [0]).unwrap_or(0) == 0 {
        return tear_down(folder);
    }
    while hosts.as_ref().is_ok_and(|hosts| !hosts.is_empty()) {
        std::thread::park();
    }
    Ok(())
}
