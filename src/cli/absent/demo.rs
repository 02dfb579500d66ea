//! Stands in for `tunhop demo`, which needs the lab.

use anyhow::{Result, bail};

use crate::os;

pub fn run() -> Result<()> {
    if os::IS_PORTABLE {
        bail!("tunhop for {} has no `demo`; `tunhop sim run ring:5` simulates its mesh", os::NAME);
    }
    bail!("this small build has no `demo`; use the full one")
}
