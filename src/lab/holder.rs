//! The protocol between a lab's creator and its holder.
//!
//! The holder is the process `tunhop lab hold`. It keeps a lab's namespaces alive, and removes a lab whose
//! creator has died. It first writes one line to its standard output: `ready`, or an error. The creator later
//! writes one byte to the holder's standard input to keep the lab. If that input closes first, the lab is
//! removed.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::os::process;

const READY: &str = "ready\n";
const KEEP: &[u8] = b"k";

/// The creator's handle on the holder process.
pub struct Holder {
    child: Child,
}

impl Holder {
    /// Starts the holder of the lab in `folder`.
    pub fn spawn(folder: &Path) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["lab", "hold"])
            .arg(folder)
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        Ok(Self { child: process::detach(&mut command).spawn()? })
    }

    /// Waits for the holder's line, and fails with it if it is an error.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let output = self.child.stdout.take().context("the holder has no output")?;
        let mut line = String::new();
        BufReader::new(output).read_line(&mut line)?;
        ensure!(line == READY, "cannot build the lab: {}", line.trim());
        Ok(())
    }

    pub fn tell_to_keep(&mut self) -> Result<()> {
        let input = self.child.stdin.as_mut().context("the holder has no input")?;
        Ok(input.write_all(KEEP)?)
    }

    /// Closes the holder's input, and waits until the process has ended.
    pub fn wait_for_exit(&mut self) {
        // `wait` closes the standard input first.
        self.child.wait().ok();
    }
}

/// What the holder is to do with its lab.
#[derive(PartialEq)]
pub enum Verdict {
    Keep,
    /// The creator has failed or died.
    Remove,
}

/// Tells the creator that the holder is ready, or why it is not. This runs in the holder.
pub fn report_to_creator(error: Option<&anyhow::Error>) {
    let line = match error {
        Some(error) => format!("{error:#}\n"),
        None => READY.into(),
    };
    io::stdout().write_all(line.as_bytes()).ok();
}

/// Waits until the creator keeps the lab, or is gone. This runs in the holder.
pub fn wait_for_verdict() -> Verdict {
    match io::stdin().read(&mut [0]) {
        Ok(0) | Err(_) => Verdict::Remove,
        Ok(_) => Verdict::Keep,
    }
}
