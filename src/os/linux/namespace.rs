//! Network, mount and user namespaces.
//!
//! The functions that change the user namespace need a single-threaded process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

/// The advice for a user whose system allows them no namespaces.
pub const NOT_ALLOWED: &str = "this system allows no user namespaces. Run it with sudo, or allow them: \
                               `sudo sysctl user.max_user_namespaces=10000`, and on Ubuntu \
                               `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`";

const READABLE_BY_ALL: u32 = 0o644;
/// Stands for an argument of mount(2) that the operation ignores.
const UNUSED: Option<&str> = None;

/// Moves this thread to a new network namespace, which lives for as long as the returned handle.
pub fn new_network() -> io::Result<File> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    File::open("/proc/thread-self/ns/net")
}

/// Moves this thread to an existing network namespace.
pub fn enter_network(namespace: impl AsFd) -> io::Result<()> {
    Ok(setns(namespace, CloneFlags::CLONE_NEWNET)?)
}

/// Moves to a new user namespace, in which this process has every capability and the given ids.
pub fn new_users(user_inside: u32, group_inside: u32) -> io::Result<()> {
    let user_outside = geteuid();
    let group_outside = getegid();
    // A binary with file capabilities starts undumpable, and could then not write its own maps.
    nix::sys::prctl::set_dumpable(true)?;
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user_inside} {user_outside} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group_inside} {group_outside} 1"))
}

/// Joins the user namespace of process `pid`, unless this process is in it already.
pub fn enter_users_of(pid: u32) -> io::Result<()> {
    let theirs = format!("/proc/{pid}/ns/user");
    if identify(&theirs)? != identify("/proc/self/ns/user")? {
        setns(File::open(theirs)?, CloneFlags::CLONE_NEWUSER)?;
    }
    Ok(())
}

/// Moves to a new network namespace and a new mount namespace.
///
/// Without privileges this takes a user namespace too. The user's id stays the same, and the capabilities
/// that the user namespace brings end with the next exec.
pub fn isolate() -> io::Result<()> {
    let flags = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS;
    if unshare(flags).is_err() {
        new_users(geteuid().as_raw(), getegid().as_raw())?;
        unshare(flags)?;
    }
    // Mounts that are made here must not propagate to the host.
    Ok(mount(UNUSED, "/", UNUSED, MsFlags::MS_REC | MsFlags::MS_SLAVE, UNUSED)?)
}

/// Moves to a new mount namespace in which `path` is the file `source`. All other mounts are shared as
/// before.
pub fn substitute_file(path: &Path, source: &Path) -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    let path = fs::canonicalize(path)?;
    // Only a mount point takes the flag, so the first that does is the mount that holds the file.
    let stop_propagating = |point: &Path| mount(UNUSED, point, UNUSED, MsFlags::MS_SLAVE, UNUSED).is_ok();
    if !path.ancestors().any(stop_propagating) {
        return Err(io::Error::last_os_error());
    }
    Ok(mount(Some(source), &path, UNUSED, MsFlags::MS_BIND, UNUSED)?)
}

/// Bind-mounts a file with `content` over `path`, if that exists. Call it only after `isolate`.
pub fn mount_over_file(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> io::Result<()> {
    let path = path.as_ref();
    if !path.exists() {
        return Ok(());
    }
    let (descriptor, temporary) = nix::unistd::mkstemp(&std::env::temp_dir().join("tunhop-XXXXXX"))?;
    let mut file = File::from(descriptor);
    let mut fill_and_mount = || -> io::Result<()> {
        file.write_all(content.as_ref())?;
        file.set_permissions(fs::Permissions::from_mode(READABLE_BY_ALL))?;
        Ok(mount(Some(&temporary), path, UNUSED, MsFlags::MS_BIND, UNUSED)?)
    };
    let outcome = fill_and_mount();
    // The mount keeps the content alive without the name.
    fs::remove_file(temporary)?;
    outcome
}

/// Lets this process's group open ping sockets in this network namespace, if the kernel permits it.
pub fn allow_own_group_to_ping() {
    set_network_option("ipv4/ping_group_range", &format!("{0} {0}", getegid())).ok();
}

/// Returns the inode number of a namespace's file, which tells it from all others that exist now.
pub fn identify(namespace: impl AsRef<Path>) -> io::Result<u64> {
    Ok(fs::metadata(namespace)?.ino())
}

/// Sets a sysctl of this thread's network namespace, such as `ipv4/ip_forward`.
pub fn set_network_option(name: &str, value: &str) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value)
}
