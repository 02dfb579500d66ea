//! Giving up privileges. They belong to a thread, so do this before any other starts.

use std::io;
use std::path::Path;

pub use caps::Capability;
use caps::{CapSet, CapsHashSet};
use landlock::{ABI, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, path_beneath_rules};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};

pub fn holds(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Keeps only `wanted`, and what it takes to go on reading `readable` and writing in `writable`.
/// Where the kernel has Landlock, nothing else can be written at all, not even by root.
pub fn confine(wanted: &[Capability], readable: &[&Path], writable: &[&Path]) -> io::Result<()> {
    let held = caps::read(None, CapSet::Permitted).map_err(io::Error::other)?;
    let mut kept: CapsHashSet =
        wanted.iter().copied().filter(|capability| held.contains(capability)).collect();
    let set =
        |which, capabilities: &CapsHashSet| caps::set(None, which, capabilities).map_err(io::Error::other);

    set(CapSet::Effective, &kept)?;
    let all_allow = |paths: &[&Path], mode| {
        paths.iter().all(|path| faccessat(AT_FDCWD, *path, mode, AtFlags::AT_EACCESS).is_ok())
    };
    if !all_allow(writable, AccessFlags::W_OK | AccessFlags::X_OK) {
        kept.extend(held.get(&Capability::CAP_DAC_OVERRIDE));
    } else if !all_allow(readable, AccessFlags::R_OK) {
        kept.extend(held.get(&Capability::CAP_DAC_READ_SEARCH).or(held.get(&Capability::CAP_DAC_OVERRIDE)));
    }
    set(CapSet::Effective, &held)?;

    // This needs CAP_SETPCAP. Without that, no_new_privs does the same job.
    caps::clear(None, CapSet::Bounding).ok();
    nix::sys::prctl::set_no_new_privs()?;
    set(CapSet::Inheritable, &CapsHashSet::new())?;
    set(CapSet::Effective, &kept)?;
    set(CapSet::Permitted, &kept)?;

    let writing = AccessFs::from_write(ABI::V3);
    let ruleset = Ruleset::default().handle_access(writing).and_then(Ruleset::create);
    ruleset
        .and_then(|rules| rules.add_rules(path_beneath_rules(writable, writing))?.restrict_self())
        .map(drop)
        .map_err(io::Error::other)
}
