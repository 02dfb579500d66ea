//! Stands in for `tunhop lab`, which needs Linux's namespaces and the feature `lab`.

use anyhow::{Result, bail};

pub use crate::cli::arguments::Options;
use crate::os;

pub fn run(_: Options) -> Result<()> {
    if os::IS_PORTABLE {
        bail!(
            "tunhop for {} has no `lab`; use `tunhop sim run`, or run the lab in a Linux machine",
            os::NAME
        );
    }
    bail!("this small build has no `lab`; use the full one")
}
