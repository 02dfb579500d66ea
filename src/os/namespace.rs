//! Network and user namespaces. Those that change the user namespace need a single-threaded process.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

/// Moves this thread to a new network namespace, which lives for as long as the handle.
pub fn new_network() -> io::Result<File> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    File::open("/proc/thread-self/ns/net")
}

pub fn enter_network(namespace: impl AsFd) -> io::Result<()> {
    Ok(setns(namespace, CloneFlags::CLONE_NEWNET)?)
}

/// What to tell someone whose system allows them no namespaces.
pub const NOT_ALLOWED: &str = "this system allows no user namespaces. Run it with sudo, or allow them: \
                               `sudo sysctl user.max_user_namespaces=10000`, and on Ubuntu \
                               `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`";

/// Moves to a new user namespace, in which this process has every capability and these ids.
pub fn new_users(user_inside: u32, group_inside: u32) -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    // A binary with file capabilities starts undumpable, and could then not write its own maps.
    nix::sys::prctl::set_dumpable(true)?;
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user_inside} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group_inside} {group} 1"))
}

/// Moves to a network and mounts of its own. The user stays the same, and the capabilities that this
/// may bring end with the next exec.
pub fn isolate() -> io::Result<()> {
    let flags = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS;
    if unshare(flags).is_err() {
        new_users(geteuid().as_raw(), getegid().as_raw())?;
        unshare(flags)?;
    }
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?)
}

/// In isolated mounts: makes `path`, if it exists, show `content`.
pub fn cover_file(path: &str, content: &str) -> io::Result<()> {
    if !Path::new(path).exists() {
        return Ok(());
    }
    let (file, cover) = nix::unistd::mkstemp(&std::env::temp_dir().join("tunhop-XXXXXX"))?;
    let mut file = File::from(file);
    let written = file
        .write_all(content.as_bytes())
        .and_then(|()| file.set_permissions(fs::Permissions::from_mode(0o644)));
    let outcome =
        written.and_then(|()| Ok(mount(Some(&cover), path, None::<&str>, MsFlags::MS_BIND, None::<&str>)?));
    fs::remove_file(cover).and(outcome)
}

pub fn allow_own_group_to_ping() {
    set_network_option("ipv4/ping_group_range", &format!("{0} {0}", getegid())).ok();
}

/// Joins the user namespace of process `pid`, unless it is ours already.
pub fn enter_users_of(pid: u32) -> io::Result<()> {
    let theirs = format!("/proc/{pid}/ns/user");
    if identify(&theirs)? != identify("/proc/self/ns/user")? {
        setns(File::open(theirs)?, CloneFlags::CLONE_NEWUSER)?;
    }
    Ok(())
}

/// A number that tells a namespace from all others that exist now.
pub fn identify(namespace: impl AsRef<Path>) -> io::Result<u64> {
    Ok(fs::metadata(namespace)?.ino())
}

/// Sets a sysctl of this thread's network namespace, such as `ipv4/ip_forward`.
pub fn set_network_option(name: &str, value: &str) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value)
}
