//! The builds for other systems and processors, under emulation. scripts/platforms makes them and runs these.

mod files;
mod kernels;
mod processors;
mod windows;

use std::path::PathBuf;

use crate::support::*;

/// It names the folder that has dist/, unit-tests/ and debian/.
const VARIABLE: &str = "TUNHOP_PLATFORMS";

pub fn is_asked_for() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

pub fn tests() -> Vec<Trial> {
    [files::tests(), kernels::tests(), processors::tests(), windows::tests()].into_iter().flatten().collect()
}

/// Returns the path of something that the script has made.
fn built(name: &str) -> PathBuf {
    let path = std::path::absolute(std::env::var_os(VARIABLE).unwrap()).unwrap().join(name);
    assert!(path.exists(), "{} has not been built", path.display());
    path
}
