//! Stands in for `tunhop exec`, which needs Linux's namespaces.

use anyhow::{Result, bail};

pub use crate::cli::arguments::Options;
use crate::os;

pub fn run(_: &Options) -> Result<()> {
    bail!(
        "tunhop for {} has no `exec`; run `tunhop set proxy=1080`, and point the program at that proxy",
        os::NAME
    )
}
