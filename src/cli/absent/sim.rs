//! Stands in for `tunhop sim`, which needs the feature `sim`.

use anyhow::{Result, bail};

pub use crate::cli::arguments::Options;

pub fn run(_: &Options) -> Result<()> {
    bail!("this small build has no `sim`; use the full one")
}
