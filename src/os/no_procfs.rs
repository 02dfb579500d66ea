//! Stands in for what only Linux's /proc tells of another process.

use std::ffi::OsString;
use std::process::Command;

/// A node has no helper on these systems.
pub fn children(_pid: u32) -> Vec<u32> {
    Vec::new()
}

pub fn arguments(_pid: u32) -> Option<Vec<OsString>> {
    None
}

pub fn same_command(_pid: u32) -> Option<Command> {
    None
}
