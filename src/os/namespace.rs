//! Network and user namespaces. Those that change the user namespace need a single-threaded process.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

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

/// Moves to a new user namespace, in which this process has every capability and is root.
pub fn become_root_of_new_user_namespace() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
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
