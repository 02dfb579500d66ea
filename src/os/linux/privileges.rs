//! Dropping capabilities, and restricting writes with Landlock.
//!
//! Both belong to a thread, so a process must confine itself before it starts another.

use std::io;
use std::path::Path;

pub use caps::Capability;
use caps::{CapSet, CapsHashSet};
use landlock::{
    ABI, AccessFs, BitFlags, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, path_beneath_rules,
};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};

/// Whether this thread may change links, addresses and routes.
pub fn may_configure_network() -> bool {
    holds(Capability::CAP_NET_ADMIN)
}

pub fn may_open_raw_sockets() -> bool {
    holds(Capability::CAP_NET_RAW)
}

/// Whether `capability` is in this thread's effective set.
fn holds(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Drops every capability but `wanted`, and what it takes to go on reading `readable` and writing in
/// `writable`.
///
/// Where the kernel has Landlock, nothing outside `writable` can be written afterwards, not even by root.
pub fn confine(wanted: &[Capability], readable: &[&Path], writable: &[&Path]) -> io::Result<()> {
    let held = caps::read(None, CapSet::Permitted).map_err(io::Error::other)?;
    let mut kept: CapsHashSet =
        wanted.iter().copied().filter(|capability| held.contains(capability)).collect();

    // The paths are tried with only the wanted capabilities in effect, to learn whether those suffice.
    set_capabilities(CapSet::Effective, &kept)?;
    kept.extend(capability_for_paths(&held, readable, writable));
    set_capabilities(CapSet::Effective, &held)?;

    drop_all_but(&kept)?;
    restrict_writes_to(writable, AccessFs::from_write(ABI::V3)).map_err(io::Error::other)
}

/// Drops every capability but `wanted`. Where the kernel has Landlock, no file can be made or removed
/// afterwards, and only those in `folders` can be changed.
pub fn confine_to_editing(wanted: &[Capability], folders: &[&Path]) -> io::Result<()> {
    drop_all_but(&wanted.iter().copied().filter(|&capability| holds(capability)).collect())?;
    restrict_writes_to(folders, AccessFs::WriteFile | AccessFs::Truncate).map_err(io::Error::other)
}

/// Returns the capability among `held` that this thread needs in order to use the paths, if it needs one.
fn capability_for_paths(held: &CapsHashSet, readable: &[&Path], writable: &[&Path]) -> Option<Capability> {
    let candidates: &[Capability] = if !can_access_all(writable, AccessFlags::W_OK | AccessFlags::X_OK) {
        &[Capability::CAP_DAC_OVERRIDE]
    } else if !can_access_all(readable, AccessFlags::R_OK) {
        &[Capability::CAP_DAC_READ_SEARCH, Capability::CAP_DAC_OVERRIDE]
    } else {
        &[]
    };
    candidates.iter().copied().find(|capability| held.contains(capability))
}

fn can_access_all(paths: &[&Path], mode: AccessFlags) -> bool {
    paths.iter().all(|path| faccessat(AT_FDCWD, *path, mode, AtFlags::AT_EACCESS).is_ok())
}

/// Gives up the other capabilities for good, so that no exec can bring them back.
fn drop_all_but(kept: &CapsHashSet) -> io::Result<()> {
    // Clearing the bounding set needs CAP_SETPCAP. Without that, no_new_privs does the same job.
    caps::clear(None, CapSet::Bounding).ok();
    nix::sys::prctl::set_no_new_privs()?;
    set_capabilities(CapSet::Inheritable, &CapsHashSet::new())?;
    set_capabilities(CapSet::Effective, kept)?;
    set_capabilities(CapSet::Permitted, kept)
}

fn set_capabilities(set: CapSet, capabilities: &CapsHashSet) -> io::Result<()> {
    caps::set(None, set, capabilities).map_err(io::Error::other)
}

/// Has Landlock refuse all writes but `allowed` ones in `folders`. On a kernel without Landlock this does
/// nothing.
fn restrict_writes_to(folders: &[&Path], allowed: BitFlags<AccessFs>) -> Result<(), RulesetError> {
    let writing = AccessFs::from_write(ABI::V3);
    let ruleset = Ruleset::default().handle_access(writing)?.create()?;
    ruleset.add_rules(path_beneath_rules(folders, allowed))?.restrict_self()?;
    Ok(())
}
