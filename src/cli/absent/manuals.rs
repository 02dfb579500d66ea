//! Stands in for `tunhop completions` and `tunhop man`, which need the feature `manuals`.

use std::path::Path;

use anyhow::{Result, bail};
use clap::Command;

pub type Shell = String;

pub fn completions(_: &Command, _: Shell) -> Result<()> {
    bail!("this small build has no `completions`; the full one prints the same")
}

pub fn man_pages(_: &Command, _: &Path) -> Result<()> {
    bail!("this small build has no `man`; use `tunhop help COMMAND`")
}
