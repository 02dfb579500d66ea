//! The doctor's checks of a host on which no node is running.

use std::fs::OpenOptions;
use std::io::ErrorKind;

use crate::agent::control::protocol::Finding;
use crate::agent::host::leftovers;
use crate::os::privileges;
use crate::os::tun::DEVICE_PATH;

/// Checks whether a node has left routes behind, and whether this user could start one with a TUN.
pub fn examine_host() -> impl Iterator<Item = Finding> {
    let left = leftovers(None).map(|fault| Finding::problem("host", fault.cause, fault.remedy));
    left.chain([check_privileges(), check_tun_device()])
}

fn check_privileges() -> Finding {
    if privileges::may_configure_network() {
        return Finding::ok("privileges", "this user has CAP_NET_ADMIN, which a TUN needs");
    }
    let remedy = "run `tunhop up` with sudo, or with --no-tun and a --proxy";
    Finding::warning("privileges", "this user lacks CAP_NET_ADMIN, so cannot make a TUN", remedy)
}

fn check_tun_device() -> Finding {
    match OpenOptions::new().read(true).write(true).open(DEVICE_PATH) {
        Ok(_) => Finding::ok("tun", format!("{DEVICE_PATH} can be opened")),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let remedy = format!("use sudo, or run `sudo chmod 0666 {DEVICE_PATH}`");
            Finding::warning("tun", format!("this user may not open {DEVICE_PATH}"), remedy)
        }
        Err(error) => {
            let remedy = format!("run `sudo modprobe tun`; in Docker, add `--device {DEVICE_PATH}`");
            Finding::warning("tun", format!("cannot open {DEVICE_PATH}: {error}"), remedy)
        }
    }
}
