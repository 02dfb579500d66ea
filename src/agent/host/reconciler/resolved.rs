//! The TUN's settings in systemd-resolved, read and written with the resolvectl(1) that comes with it.

use std::fs;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::trust::MESH_DOMAIN_SUFFIX;

pub const RESOLV_CONF: &str = "/etc/resolv.conf";

/// resolved rewrites this when it starts, and when a link's search domains change.
pub const STUB_RESOLV_CONF: &str = "/run/systemd/resolve/stub-resolv.conf";

const STUB_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 53);

/// A link with this domain gets every query that no longer domain claims.
const EVERY_DOMAIN: &str = "~.";

/// A stopping helper runs two commands, and the agent waits 5 s for it.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// What resolved is to ask the node's DNS server.
#[derive(Clone, Copy, PartialEq)]
pub struct LinkSettings {
    pub port: u16,
    pub has_members: bool,
    pub has_all_names: bool,
}

/// Whether resolved runs in this network namespace. One in another can be reached too, where /run is shared,
/// and would take the TUN's number for that of a link of its own.
pub fn is_running() -> bool {
    let local_address = format!(": {:08X}:0035 ", u32::from_ne_bytes(STUB_ADDRESS.octets()));
    let has_stub =
        || fs::read_to_string("/proc/self/net/udp").is_ok_and(|sockets| sockets.contains(&local_address));
    fs::exists(STUB_RESOLV_CONF).unwrap_or(false) && has_stub()
}

/// Whether programs that read /etc/resolv.conf ask resolved, and learn of its search domains.
pub fn serves_all_programs() -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(RESOLV_CONF) == identity(STUB_RESOLV_CONF)
}

/// Gives `link` these settings, and returns whether it lacked them.
pub fn configure(link: &str, settings: LinkSettings) -> io::Result<bool> {
    let server = SocketAddr::from((Ipv4Addr::LOCALHOST, settings.port)).to_string();
    let mut domains = Vec::new();
    domains.extend(settings.has_members.then_some(MESH_DOMAIN_SUFFIX.trim_start_matches('.')));
    domains.extend(settings.has_all_names.then_some(EVERY_DOMAIN));
    if has_values("dns", link, &[&server])? && has_values("domain", link, &domains)? {
        return Ok(false);
    }
    // The server comes last, so that it never gets a query that is not meant for it.
    resolvectl(&["default-route", link, if settings.has_all_names { "yes" } else { "no" }])?;
    // The node has neither, and the host's settings may demand them of every server.
    resolvectl(&["dnssec", link, "no"])?;
    resolvectl(&["dnsovertls", link, "no"])?;
    resolvectl(&[&["domain", link], &domains[..]].concat())?;
    resolvectl(&["dns", link, &server])?;
    Ok(true)
}

pub fn revert(link: &str) -> io::Result<()> {
    resolvectl(&["revert", link]).map(drop)
}

/// Whether a setting of `link` has exactly these values. It is printed as `Link 5 (tunhop0): a b`.
fn has_values(setting: &str, link: &str, values: &[&str]) -> io::Result<bool> {
    let output = resolvectl(&[setting, link])?;
    let present: Vec<&str> =
        output.split_once("):").map_or("", |(_, list)| list).split_whitespace().collect();
    Ok(present.len() == values.len() && values.iter().all(|value| present.contains(value)))
}

fn resolvectl(arguments: &[&str]) -> io::Result<String> {
    // The helper's own standard streams are its sockets, and it may not open /dev/null for writing.
    let mut child = Command::new("resolvectl")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|error| io::Error::other(format!("cannot run resolvectl: {error}")))?;
    let deadline = Instant::now() + COMMAND_TIMEOUT;
    while child.try_wait()?.is_none() {
        if Instant::now() >= deadline {
            child.kill().and_then(|()| child.wait())?;
            return Err(io::Error::other("it does not answer"));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    let output = child.wait_with_output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
